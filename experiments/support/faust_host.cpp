// A Faust architecture: host RATE [slider value]... < mono floats > interleaved floats
#include <cstdio>
#include <cstdlib>
#include <vector>

#include "faust/dsp/dsp.h"
#include "faust/gui/MapUI.h"
#include "faust/gui/meta.h"

<<includeIntrinsic>>
<<includeclass>>

int main(int count, char** words) {
    mydsp effect;
    MapUI sliders;
    effect.init(std::atoi(words[1]));
    effect.buildUserInterface(&sliders);
    for (int i = 2; i + 1 < count; i += 2) sliders.setParamValue(words[i], std::atof(words[i + 1]));

    float x, y[2];
    float *inputs[] = {&x, &x}, *outputs[] = {y, y + 1};
    while (std::fread(&x, sizeof x, 1, stdin)) {
        effect.compute(1, inputs, outputs);
        std::fwrite(y, sizeof x, effect.getNumOutputs(), stdout);
    }
}
