// A Faust architecture: host RATE [slider value]... < mono floats > interleaved floats
// A slider written as name@SAMPLE is set at that sample.
#include <cstdio>
#include <cstdlib>
#include <map>
#include <string>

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
    std::multimap<long, std::pair<std::string, float>> turns;
    for (int i = 2; i + 1 < count; i += 2) {
        std::string word = words[i];
        size_t at = word.find('@');
        long sample = at == word.npos ? 0 : std::atol(word.c_str() + at + 1);
        turns.insert({sample, {word.substr(0, at), std::atof(words[i + 1])}});
    }

    float x, y[2];
    float *inputs[] = {&x, &x}, *outputs[] = {y, y + 1};
    auto turn = turns.begin();
    for (long n = 0; std::fread(&x, sizeof x, 1, stdin); n++) {
        for (; turn != turns.end() && turn->first == n; ++turn)
            sliders.setParamValue(turn->second.first, turn->second.second);
        effect.compute(1, inputs, outputs);
        std::fwrite(y, sizeof x, effect.getNumOutputs(), stdout);
    }
}
