/* A small VST 3 host for Linux, to test what pedalboard cannot: a tempo, automation within a block,
 * mono in with stereo out, and the audio thread's manners. It calls each method by its number.
 *
 *     host LIBRARY RATE BLOCK INPUTS OUTPUTS BPM [PARAMETER SAMPLE TRAVEL]... < in.f32 > out.f32
 *
 * The input is one channel, and the output is one channel after the other. The status is 3 if
 * `process` called the allocator or left the floating-point mode changed. Standard error gets the
 * seconds of processor time that the playing took.
 */
#include <dlfcn.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

#define METHOD(object, number, ...) ((int32_t(*)(void *, __VA_ARGS__))(*(void ***)(object))[number])
#define MOST_SAMPLES (1 << 22)
#define MOST_PARAMETERS 64

static int is_processing, allocations;
void *__libc_malloc(size_t), *__libc_calloc(size_t, size_t), __libc_free(void *);
void *malloc(size_t n) { return allocations += is_processing, __libc_malloc(n); }
void *calloc(size_t n, size_t m) { return allocations += is_processing, __libc_calloc(n, m); }
void free(void *p) { allocations += is_processing, __libc_free(p); }

typedef struct { void **methods; uint32_t id; int count, samples[64]; double travels[64]; } Queue;
static Queue queues[MOST_PARAMETERS], *active[MOST_PARAMETERS];
static int active_count;

static uint32_t queue_id(Queue *q) { return q->id; }
static int32_t queue_count(Queue *q) { return q->count; }
static int32_t queue_point(Queue *q, int32_t i, int32_t *sample, double *travel) {
    return *sample = q->samples[i], *travel = q->travels[i], 0;
}
static int32_t changes_count(void *self) { return active_count; }
static Queue *changes_queue(void *self, int32_t i) { return active[i]; }
static void *queue_methods[] = {0, 0, 0, queue_id, queue_count, queue_point};
static void *changes_methods[] = {0, 0, 0, changes_count, changes_queue}, **changes = changes_methods;

static void *interface(void *object, const char *id) {
    void *found = NULL;
    if (METHOD(object, 0, const char *, void **)(object, id, &found)) exit(2);
    return found;
}

static double now(void) {
    struct timespec t;
    clock_gettime(CLOCK_THREAD_CPUTIME_ID, &t);
    return t.tv_sec + 1e-9 * t.tv_nsec;
}

static float audio[2][MOST_SAMPLES];

int main(int count, char **words) {
    void *library = dlopen(words[1], RTLD_NOW), *component = NULL;
    const int block = atoi(words[3]), inputs = atoi(words[4]), outputs = atoi(words[5]);
    if (!library) return puts(dlerror()), 2;
    void *factory = ((void *(*)(void))dlsym(library, "GetPluginFactory"))();
    uint32_t info[256];
    METHOD(factory, 5, int32_t, void *)(factory, 0, info);
    METHOD(factory, 6, void *, const char *, void **)(factory, info,
        "\xE8\x31\xFF\x31\xF2\xD5\x43\x01\x92\x8E\xBB\xEE\x25\x69\x78\x02", &component);
    void *processor = interface(component, "\x42\x04\x3F\x99\xB7\xDA\x45\x3C\xA5\x69\xE7\x9D\x9A\xAE\xC3\x3D");
    void *controller = interface(component, "\xDC\xD7\xBB\xE3\x77\x42\x44\x8D\xA8\x74\xAA\xCC\x97\x9C\x75\x9E");
    for (int i = 0; i < MOST_PARAMETERS && !METHOD(controller, 9, int32_t, void *)(controller, i, info); i++)
        queues[i] = (Queue){queue_methods, info[0]};

    uint64_t in = inputs == 1 ? 1 << 19 : 3, out = outputs == 1 ? 1 << 19 : 3;
    struct { int32_t mode, size, most; double rate; } setup = {0, 0, block, atof(words[2])};
    if (METHOD(processor, 3, void *, int32_t, void *, int32_t)(processor, &in, 1, &out, 1)) return 2;
    METHOD(processor, 7, void *)(processor, &setup);
    METHOD(component, 11, uint8_t)(component, 1);

    const int length = (int)fread(audio[0], sizeof(float), MOST_SAMPLES, stdin);
    if (inputs == 2) memcpy(audio[1], audio[0], length * sizeof(float));
    struct { uint32_t flags; double others[8], tempo, more[8]; } context = {1 << 10, {0}, atof(words[6])};
    double seconds = -now();
    for (int start = 0, next = 7; start < length; start += block) {
        const int samples = length - start < block ? length - start : block;
        for (; active_count; active_count--) active[active_count - 1]->count = 0;
        for (; next < count && atoi(words[next + 1]) < start + samples; next += 3) {
            Queue *q = &queues[atoi(words[next])];
            if (!q->count) active[active_count++] = q;
            q->samples[q->count] = atoi(words[next + 1]) - start;
            q->travels[q->count++] = atof(words[next + 2]);
        }
        float *channels[] = {audio[0] + start, audio[1] + start};
        struct { int32_t count; uint64_t silent; float **channels; } buses[] = {
            {inputs, 0, channels}, {outputs, 0, channels}};
        struct { int32_t numbers[5]; void *pointers[7]; } data = {
            {0, 0, samples, 1, 1}, {&buses[0], &buses[1], &changes, 0, 0, 0, &context}};
        is_processing = 1;
        METHOD(processor, 9, void *)(processor, &data);
        is_processing = 0;
    }
    fprintf(stderr, "%g\n", seconds + now());
    for (int i = 0; i < outputs; i++) fwrite(audio[i], sizeof(float), length, stdout);
    volatile float denormal = 1e-40f;
    return allocations || denormal * 2 == 0 ? 3 : 0;
}
