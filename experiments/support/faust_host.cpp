// A Faust architecture: host RATE [slider value]... < mono floats > interleaved floats
// A slider written as name@SAMPLE is set at that sample. Anything up to a slash is ignored.
//
// It has its own small versions of Faust's classes, whose headers take five seconds to compile.
#include <cstdio>
#include <cstdlib>
#include <cstring>

struct dsp {};
struct Meta {
    void declare(const char*, const char*) {}
};
struct UI {
    const char* labels[256];
    float* zones[256];
    int count = 0;

    void addButton(const char* label, float* zone) { labels[count] = label, zones[count++] = zone; }
    void addCheckButton(const char* label, float* zone) { addButton(label, zone); }
    void addHorizontalSlider(const char* label, float* zone, ...) { addButton(label, zone); }
    void addVerticalSlider(const char* label, float* zone, ...) { addButton(label, zone); }
    void addNumEntry(const char* label, float* zone, ...) { addButton(label, zone); }
    void addHorizontalBargraph(...) {}
    void addVerticalBargraph(...) {}
    void openHorizontalBox(const char*) {}
    void openVerticalBox(const char*) {}
    void openTabBox(const char*) {}
    void closeBox() {}
    void declare(float*, const char*, const char*) {}

    float* find(const char* name) {
        if (const char* slash = std::strrchr(name, '/')) name = slash + 1;
        for (int i = 0; i < count; i++)
            if (!std::strcmp(labels[i], name)) return zones[i];
        std::fprintf(stderr, "There is no slider %s.\n", name);
        std::exit(1);
    }
};

<<includeIntrinsic>>
<<includeclass>>

struct Turn {
    long sample;
    float* zone;
    float value;
};

int main(int count, char** words) {
    static mydsp effect;
    UI sliders;
    effect.init(std::atoi(words[1]));
    effect.buildUserInterface(&sliders);
    int turn_count = (count - 2) / 2;
    Turn* turns = new Turn[turn_count];
    for (int i = 0; i < turn_count; i++) {
        char *name = words[2 + 2 * i], *at = std::strchr(name, '@');
        if (at) *at = 0;
        turns[i] = {at ? std::atol(at + 1) : 0, sliders.find(name), float(std::atof(words[3 + 2 * i]))};
    }

    float x, y[2];
    float *inputs[] = {&x, &x}, *outputs[] = {y, y + 1};
    for (long n = 0; std::fread(&x, sizeof x, 1, stdin); n++) {
        for (int i = 0; i < turn_count; i++)
            if (turns[i].sample == n) *turns[i].zone = turns[i].value;
        effect.compute(1, inputs, outputs);
        std::fwrite(y, sizeof x, effect.getNumOutputs(), stdout);
    }
}
