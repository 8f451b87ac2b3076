/* How long the pedal rings at a setting. It is measured on a second pedal, so it holds for any
 * block. That takes a moment and some memory, so it is not for the audio thread. */

#define ENDLESS_TAIL 0xFFFFFFFFu
#define TAIL_RUN 256
#define TAIL_PHASES 4 /* A flanger rings longest where its delay is. */
#define TAIL_MARGIN 1.25 /* For the phases between those. */
#define TAIL_FLOOR 3e-5f /* 90 dB under the peak. */
#define BURST_SECONDS 0.05
#define LONGEST_TAIL_SECONDS 120

/* The last measurement. */
typedef struct {
    float values[PEDAL_CONTROLS];
    double sample_rate;
    uint32_t samples;
} Tail;

/* No delay is longer than all of a channel's memory, which is sized for 192 kHz or more. A user's
 * block may count in samples, and is allowed a second. */
static double longest_silence(const pedal_state *pedal) {
    const double numbers = (double)sizeof pedal->channels[0] / sizeof(float);
    return fmax(numbers * pedal->sample_rate / 192000, fmin(numbers, pedal->sample_rate));
}

/* The samples from the end of a burst of noise to the last that is heard. */
static double ringing(pedal_state *pedal, double cycles) {
    const double burst = BURST_SECONDS * pedal->sample_rate;
    float in[TAIL_RUN], left[TAIL_RUN], right[TAIL_RUN], peak = 0;
    const float *inputs[] = {in, in};
    float *outputs[] = {left, right};
    double last = burst;
    uint32_t noise = 1;
    pedal_reset(pedal);
    for (int side = 0; side < PEDAL_CHANNELS; side++) {
        pedal_channel *c = &pedal->channels[side];
        for (int i = 0; i < COUNT(c->cycles); i++) c->cycles[i] = cycles;
    }
    for (double now = 0; now < last + longest_silence(pedal); now += TAIL_RUN) {
        if (last > LONGEST_TAIL_SECONDS * pedal->sample_rate) return INFINITY;
        for (int n = 0; n < TAIL_RUN; n++) {
            noise = 1664525u * noise + 1013904223u;
            in[n] = now + n < burst ? (float)(noise >> 8) / (1 << 25) - 0.25f : 0;
        }
        pedal_process(pedal, inputs, outputs, 2, TAIL_RUN);
        for (int n = 0; n < TAIL_RUN; n++) {
            const float level = fabsf(left[n]) + fabsf(right[n]);
            if (level > peak) peak = level;
            if (level > TAIL_FLOOR * peak && now + n > last) last = now + n;
        }
    }
    return last - burst;
}

static uint32_t tail_at(Tail *tail, const float *values, double sample_rate) {
    if (!(sample_rate > 0)) return ENDLESS_TAIL;
    if (tail->sample_rate == sample_rate && !memcmp(tail->values, values, sizeof tail->values))
        return tail->samples;
    pedal_state *pedal = calloc(1, sizeof *pedal);
    if (!pedal) return ENDLESS_TAIL;
    double longest = 0;
    const int plays = pedal_init(pedal, sample_rate);
    /* A host may keep the answer, so it is that of the pedal switched on. */
    for (int i = 0; i < PEDAL_CONTROL_BYPASS; i++) pedal_set(pedal, i, values[i]);
    pedal_set(pedal, PEDAL_CONTROL_BYPASS, 0);
    for (int i = 0; plays && i < TAIL_PHASES && longest < INFINITY; i++)
        longest = fmax(longest, TAIL_MARGIN * ringing(pedal, (double)i / TAIL_PHASES));
    free(pedal);
    memcpy(tail->values, values, sizeof tail->values);
    tail->sample_rate = sample_rate;
    return tail->samples = longest < ENDLESS_TAIL ? (uint32_t)ceil(longest) : ENDLESS_TAIL;
}
