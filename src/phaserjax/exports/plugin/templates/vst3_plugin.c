/* A VST 3 effect around a printed pedal. One object is the component, the processor and the
 * controller. identity.h has CLASS_ID, PARAMETER_IDS, VENDOR and VERSION; and FOOT, the number of
 * the control that a MIDI pedal moves, or -1. */
#include <stddef.h>
#include <stdlib.h>

#include "pedal.c"
#include "vst3_interfaces.h"
#include "identity.h"
#include "vst3_tail.c"
#include "vst3_text.c"

#define AUTOMATION_SAMPLES 64 /* Within a block, automation is read this often. */
#define STATE_TAG 0x314A4850u

/* Where a block's automation of one control has got to. */
typedef struct {
    Queue *queue;
    int32_t next, sample;
    double travel;
} Cursor;

/* Only `shown`, `heard` and `references` are shared between threads. The host's controls lag behind
 * its automation, so what they are set to is not played until it comes with a block. */
typedef struct {
    const Component *component;
    const Processor *processor;
    const Controller *controller;
    const Requirements *requirements;
    const Mapping *mapping;
    _Atomic uint32_t references;
    _Atomic double shown[PEDAL_CONTROLS], heard[PEDAL_CONTROLS];
    double played[PEDAL_CONTROLS], sample_rate;
    Cursor cursors[PEDAL_CONTROLS];
    uint64_t speakers[2];
    int is_bus_off[2];
    Tail tail;
    pedal_state pedal;
} Plugin;

#define PLUGIN(face, self) ((Plugin *)((char *)(self) - offsetof(Plugin, face)))

static int is_id(const uint8_t *given, const Id id) { return memcmp(given, id, sizeof(Id)) == 0; }

static int control_with(uint32_t id) {
    for (int i = 0; i < PEDAL_CONTROLS; i++)
        if (PARAMETER_IDS[i] == id) return i;
    return -1;
}

/* ---- The object ---- */

static Result query(Plugin *plugin, const uint8_t *id, void **object) {
    *object = NULL;
    if (is_id(id, UNKNOWN_ID) || is_id(id, BASE_ID) || is_id(id, COMPONENT_ID))
        *object = &plugin->component;
    if (is_id(id, PROCESSOR_ID)) *object = &plugin->processor;
    if (is_id(id, CONTROLLER_ID)) *object = &plugin->controller;
    if (is_id(id, REQUIREMENTS_ID)) *object = &plugin->requirements;
    if (is_id(id, MAPPING_ID) && FOOT >= 0) *object = &plugin->mapping;
    if (*object) plugin->references++;
    return *object ? OK : NO_INTERFACE;
}

static uint32_t release(Plugin *plugin) {
    const uint32_t left = --plugin->references;
    if (!left) free(plugin);
    return left;
}

#define DEFINE_UNKNOWN(face) \
    static Result face##_query(void *self, const uint8_t *id, void **object) { \
        return query(PLUGIN(face, self), id, object); \
    } \
    static uint32_t face##_retain(void *self) { return ++PLUGIN(face, self)->references; } \
    static uint32_t face##_release(void *self) { return release(PLUGIN(face, self)); }
#define UNKNOWN(face) {face##_query, face##_retain, face##_release}

DEFINE_UNKNOWN(component)
DEFINE_UNKNOWN(processor)
DEFINE_UNKNOWN(controller)
DEFINE_UNKNOWN(requirements)
DEFINE_UNKNOWN(mapping)

static Result ignore_pointer(void *self, void *pointer) { return OK; }
static Result terminate(void *self) { return OK; }

/* ---- The saved state: a tag, a count, and each control's ID and value ---- */

typedef struct {
    uint32_t id;
    float value;
} Saved;

static int transfer(Result (*move)(void *, void *, int32_t, int32_t *), Stream *stream, void *bytes,
    int32_t count) {
    int32_t done = 0;
    return move(stream, bytes, count, &done) == OK && done == count;
}

static Result save(void *self, Stream *stream) {
    Plugin *plugin = PLUGIN(component, self);
    uint32_t heading[] = {STATE_TAG, PEDAL_CONTROLS};
    int is_whole = stream && transfer((*stream)->write, stream, heading, sizeof heading);
    for (int i = 0; is_whole && i < PEDAL_CONTROLS; i++) {
        Saved saved = {PARAMETER_IDS[i], (float)value_at(&pedal_controls[i], plugin->shown[i])};
        is_whole = transfer((*stream)->write, stream, &saved, sizeof saved);
    }
    return is_whole ? OK : REFUSED;
}

/* A state that is cut short or is not ours changes nothing. */
static Result restore(Plugin *plugin, Stream *stream) {
    uint32_t heading[2];
    float values[PEDAL_CONTROLS];
    if (!stream || !transfer((*stream)->read, stream, heading, sizeof heading)) return REFUSED;
    if (heading[0] != STATE_TAG) return REFUSED;
    for (int i = 0; i < PEDAL_CONTROLS; i++) values[i] = pedal_controls[i].initial;
    for (uint32_t n = 0; n < heading[1]; n++) {
        Saved saved;
        if (!transfer((*stream)->read, stream, &saved, sizeof saved)) return REFUSED;
        const int i = control_with(saved.id);
        if (i >= 0 && saved.value == saved.value) values[i] = saved.value;
    }
    for (int i = 0; i < PEDAL_CONTROLS; i++)
        plugin->heard[i] = plugin->shown[i] = travel_of(&pedal_controls[i], values[i]);
    return OK;
}

static Result load(void *self, Stream *stream) { return restore(PLUGIN(component, self), stream); }

/* ---- The component ---- */

static int count_channels(uint64_t speakers) {
    if (speakers == SPEAKERS_STEREO) return 2;
    return speakers == SPEAKER_MONO || speakers == SPEAKER_LEFT;
}

static int is_bus(int32_t media, int32_t direction, int32_t index) {
    return media == MEDIA_AUDIO && (direction == BUS_INPUT || direction == BUS_OUTPUT) && !index;
}

/* A host sends MIDI controllers only to a plug-in that has an input for events. */
static int is_midi_bus(int32_t media, int32_t direction, int32_t index) {
    return FOOT >= 0 && media == MEDIA_EVENTS && direction == BUS_INPUT && !index;
}

static Result controller_id(void *self, uint8_t *id) { return NOT_IMPLEMENTED; }
static Result set_io_mode(void *self, int32_t mode) { return NOT_IMPLEMENTED; }
static Result describe_routing(void *self, void *input, void *output) { return NOT_IMPLEMENTED; }

static int32_t count_buses(void *self, int32_t media, int32_t direction) {
    return is_bus(media, direction, 0) || is_midi_bus(media, direction, 0);
}

static Result describe_bus(void *self, int32_t media, int32_t direction, int32_t index,
    BusInfo *info) {
    if (is_midi_bus(media, direction, index)) {
        *info = (BusInfo){media, direction, MIDI_CHANNELS, {0}, 0, BUS_IS_ACTIVE};
        widen(info->name, COUNT(info->name), "MIDI");
        return OK;
    }
    if (!is_bus(media, direction, index)) return INVALID;
    const int channels = count_channels(PLUGIN(component, self)->speakers[direction]);
    *info = (BusInfo){media, direction, channels, {0}, 0, BUS_IS_ACTIVE};
    widen(info->name, COUNT(info->name), direction == BUS_INPUT ? "Input" : "Output");
    return OK;
}

static Result activate_bus(void *self, int32_t media, int32_t direction, int32_t index,
    uint8_t is_on) {
    if (is_midi_bus(media, direction, index)) return OK;
    if (!is_bus(media, direction, index)) return INVALID;
    PLUGIN(component, self)->is_bus_off[direction] = !is_on;
    return OK;
}

static Result activate(void *self, uint8_t is_on) {
    Plugin *plugin = PLUGIN(component, self);
    if (!is_on) return OK;
    for (int i = 0; i < PEDAL_CONTROLS; i++) {
        plugin->heard[i] = plugin->shown[i];
        plugin->played[i] = -1;
    }
    if (plugin->pedal.sample_rate == plugin->sample_rate) pedal_reset(&plugin->pedal);
    else pedal_init(&plugin->pedal, plugin->sample_rate);
    return OK;
}

static const Component COMPONENT = {UNKNOWN(component), ignore_pointer, terminate, controller_id,
    set_io_mode, count_buses, describe_bus, describe_routing, activate_bus, activate, load, save};

/* ---- The processor ---- */

static Result arrange(void *self, uint64_t *inputs, int32_t input_count, uint64_t *outputs,
    int32_t output_count) {
    Plugin *plugin = PLUGIN(processor, self);
    if (input_count != 1 || output_count != 1) return REFUSED;
    const int channels = count_channels(*inputs);
    if (!channels || channels > count_channels(*outputs)) return REFUSED;
    plugin->speakers[BUS_INPUT] = *inputs;
    plugin->speakers[BUS_OUTPUT] = *outputs;
    return OK;
}

static Result arrangement(void *self, int32_t direction, int32_t index, uint64_t *speakers) {
    if (!is_bus(MEDIA_AUDIO, direction, index)) return INVALID;
    *speakers = PLUGIN(processor, self)->speakers[direction];
    return OK;
}

static Result takes_sample_size(void *self, int32_t size) {
    return size == SAMPLES_OF_32_BITS ? OK : REFUSED;
}

static uint32_t latency(void *self) { return 0; }

static uint32_t tail(void *self) {
    Plugin *plugin = PLUGIN(processor, self);
    float values[PEDAL_CONTROLS];
    for (int i = 0; i < PEDAL_CONTROLS; i++)
        values[i] = (float)value_at(&pedal_controls[i], plugin->shown[i]);
    return tail_at(&plugin->tail, values, plugin->sample_rate);
}

/* A host stops and starts the processing to clear what still rings. */
static Result set_processing(void *self, uint8_t is_on) {
    if (is_on) pedal_reset(&PLUGIN(processor, self)->pedal);
    return OK;
}

static Result set_up(void *self, Setup *setup) {
    PLUGIN(processor, self)->sample_rate = setup->sample_rate;
    return takes_sample_size(self, setup->sample_size);
}

/* Finds each control's automation in this block. Returns whether any has some. */
static int find_queues(Plugin *plugin, Changes *changes) {
    const int32_t count = changes ? (*changes)->count(changes) : 0;
    for (int i = 0; i < PEDAL_CONTROLS; i++) plugin->cursors[i].queue = NULL;
    for (int32_t n = 0; n < count; n++) {
        Queue *queue = (*changes)->queue(changes, n);
        const int i = queue ? control_with((*queue)->parameter(queue)) : -1;
        if (i >= 0) plugin->cursors[i] = (Cursor){queue, 0, -1, plugin->heard[i]};
    }
    return count > 0;
}

/* A control's travel at a sample of the block. A switch keeps its position between points. */
static double follow(Plugin *plugin, int i, int32_t sample) {
    Cursor *at = &plugin->cursors[i];
    for (const int32_t count = (*at->queue)->count(at->queue); at->next < count; at->next++) {
        int32_t when;
        double travel;
        if ((*at->queue)->point(at->queue, at->next, &when, &travel) != OK || travel != travel)
            continue;
        if (when > sample) {
            const double share = (double)(sample - at->sample) / (when - at->sample);
            return at->travel + (pedal_controls[i].positions ? 0 : share * (travel - at->travel));
        }
        at->sample = when, at->travel = held(travel);
        /* A restart may be pressed and let go between two readings. */
        if (pedal_controls[i].positions)
            pedal_set(&plugin->pedal, i, (float)value_at(&pedal_controls[i], travel));
    }
    return at->travel;
}

static void turn_controls(Plugin *plugin, int32_t sample) {
    for (int i = 0; i < PEDAL_CONTROLS; i++) {
        if (plugin->cursors[i].queue) plugin->shown[i] = plugin->heard[i] = follow(plugin, i, sample);
        const double travel = plugin->heard[i];
        if (travel != plugin->played[i])
            pedal_set(&plugin->pedal, i, (float)value_at(&pedal_controls[i], travel));
        plugin->played[i] = travel;
    }
}

/* A channel's samples, or NULL if the host gave none. A mono bus has one for both. */
static float *channel_of(int32_t buses, const Bus *bus, int channel) {
    if (buses < 1 || !bus || bus->channels < 1 || !bus->samples) return NULL;
    return bus->samples[channel < bus->channels ? channel : 0];
}

/* A missing input is silence, and a missing output is played into a scratch buffer. */
static Result process(void *self, Block *block) {
    static const float silence[AUTOMATION_SAMPLES];
    Plugin *plugin = PLUGIN(processor, self);
    const int32_t input_buses = plugin->is_bus_off[BUS_INPUT] ? 0 : block->input_buses;
    float *in[2], *out[2], scratch[AUTOMATION_SAMPLES];
    for (int i = 0; i < 2; i++) {
        in[i] = channel_of(input_buses, block->inputs, i);
        out[i] = channel_of(block->output_buses, block->outputs, i);
    }
    const int plays = block->sample_size == SAMPLES_OF_32_BITS && (out[0] || out[1]);
    const int32_t samples = plays ? block->samples : 0;
    const int is_automated = find_queues(plugin, block->changes);
    const int has_all = in[0] && in[1] && out[0] && out[1];
    const int32_t stride = has_all && !is_automated ? samples : AUTOMATION_SAMPLES;
    const uint32_t known = block->context ? block->context->flags : 0;
    if (known & HAS_TEMPO) pedal_set_tempo(&plugin->pedal, (float)block->context->tempo);
    if (known & IS_PLAYING && known & HAS_BEATS)
        pedal_set_song_position(&plugin->pedal, block->context->project_beats);
    for (int32_t start = 0; start < samples; start += stride) {
        const float *inputs[] = {in[0] ? in[0] + start : silence, in[1] ? in[1] + start : silence};
        float *outputs[] = {out[0] ? out[0] + start : scratch, out[1] ? out[1] + start : scratch};
        turn_controls(plugin, start);
        pedal_process(&plugin->pedal, inputs, outputs, block->outputs->channels > 1 ? 2 : 1,
            samples - start < stride ? samples - start : stride);
        block->outputs->silent_channels = 0;
    }
    turn_controls(plugin, INT32_MAX);
    return OK;
}

static const Processor PROCESSOR = {UNKNOWN(processor), arrange, arrangement, takes_sample_size,
    latency, set_up, set_processing, process, tail};

static uint32_t needs(void *self) { return NEEDS_BEATS | NEEDS_TEMPO | NEEDS_TRANSPORT; }

static const Requirements REQUIREMENTS = {UNKNOWN(requirements), needs};

/* ---- The controller ---- */

/* The component is this same object, and has the whole state. */
static Result ignore_state(void *self, Stream *stream) { return OK; }
static int32_t count_parameters(void *self) { return PEDAL_CONTROLS; }
static void *create_view(void *self, const char *name) { return NULL; }

static Result describe_parameter(void *self, int32_t index, ParameterInfo *info) {
    if (index < 0 || index >= PEDAL_CONTROLS) return INVALID;
    const pedal_control *control = &pedal_controls[index];
    memset(info, 0, sizeof *info);
    info->id = PARAMETER_IDS[index];
    widen(info->title, COUNT(info->title), control->label);
    widen(info->short_title, COUNT(info->short_title), control->label);
    widen(info->unit, COUNT(info->unit), control->unit);
    info->steps = steps_of(control);
    info->initial_travel = travel_of(control, control->initial);
    info->flags = CAN_AUTOMATE;
    if (index == PEDAL_CONTROL_BYPASS) info->flags |= IS_BYPASS;
    else if (control->positions) info->flags |= IS_LIST;
    return OK;
}

static double to_value(void *self, uint32_t id, double travel) {
    const int i = control_with(id);
    return i < 0 ? travel : value_at(&pedal_controls[i], travel);
}

static double to_travel(void *self, uint32_t id, double value) {
    const int i = control_with(id);
    return i < 0 ? value : travel_of(&pedal_controls[i], value);
}

static Result spell(void *self, uint32_t id, double travel, uint16_t *text) {
    const int i = control_with(id);
    if (i < 0) return INVALID;
    spell_value(&pedal_controls[i], to_value(self, id, travel), text);
    return OK;
}

static Result parse(void *self, uint32_t id, uint16_t *text, double *travel) {
    const int i = control_with(id);
    double value;
    if (i < 0 || !parse_value(&pedal_controls[i], text, &value)) return REFUSED;
    *travel = to_travel(self, id, value);
    return OK;
}

static double get(void *self, uint32_t id) {
    const int i = control_with(id);
    return i < 0 ? 0 : PLUGIN(controller, self)->shown[i];
}

static Result set(void *self, uint32_t id, double travel) {
    const int i = control_with(id);
    if (i < 0 || travel != travel) return INVALID;
    PLUGIN(controller, self)->shown[i] = held(travel);
    return OK;
}

static const Controller CONTROLLER = {UNKNOWN(controller), ignore_pointer, terminate, ignore_state,
    ignore_state, ignore_state, count_parameters, describe_parameter, spell, parse, to_value,
    to_travel, get, set, ignore_pointer, create_view};

static Result assign(void *self, int32_t bus, int16_t channel, int16_t controller, uint32_t *id) {
    const int is_ours = controller == MIDI_WHEEL || controller == MIDI_FOOT || controller == MIDI_EXPRESSION;
    if (bus || !is_ours) return REFUSED;
    *id = PARAMETER_IDS[FOOT < 0 ? 0 : FOOT];
    return OK;
}

static const Mapping MAPPING = {UNKNOWN(mapping), assign};

/* ---- The factory, which lasts as long as the library ---- */

#define CATEGORY "Audio Module Class"
#define KINDS "Fx|Modulation"
#define INTERFACE_VERSION "VST 3.7.0"

static Result factory_query(void *self, const uint8_t *id, void **object) {
    *object = is_id(id, UNKNOWN_ID) ? self : NULL;
    for (int i = 0; i < COUNT(FACTORY_IDS); i++)
        if (is_id(id, FACTORY_IDS[i])) *object = self;
    return *object ? OK : NO_INTERFACE;
}

static uint32_t one_reference(void *self) { return 1; }
static int32_t count_classes(void *self) { return 1; }

static Result describe(void *self, FactoryInfo *info) {
    *info = (FactoryInfo){.flags = FACTORY_IS_UNICODE};
    copy_text(info->vendor, COUNT(info->vendor), VENDOR);
    return OK;
}

static Result describe_class(void *self, int32_t index, ClassInfo *info) {
    if (index) return INVALID;
    *info = (ClassInfo){.instances = ANY_NUMBER_OF_INSTANCES, .category = CATEGORY};
    memcpy(info->id, CLASS_ID, sizeof(Id));
    copy_text(info->name, COUNT(info->name), pedal_name);
    return OK;
}

static Result describe_class_at_length(void *self, int32_t index, LongClassInfo *info) {
    *info = (LongClassInfo){.kinds = KINDS, .version = VERSION, .interface_version = INTERFACE_VERSION};
    copy_text(info->vendor, COUNT(info->vendor), VENDOR);
    return describe_class(self, index, &info->basic);
}

static Result describe_class_in_unicode(void *self, int32_t index, UnicodeClassInfo *info) {
    if (index) return INVALID;
    *info = (UnicodeClassInfo){.instances = ANY_NUMBER_OF_INSTANCES, .category = CATEGORY, .kinds = KINDS};
    memcpy(info->id, CLASS_ID, sizeof(Id));
    widen(info->name, COUNT(info->name), pedal_name);
    widen(info->vendor, COUNT(info->vendor), VENDOR);
    widen(info->version, COUNT(info->version), VERSION);
    widen(info->interface_version, COUNT(info->interface_version), INTERFACE_VERSION);
    return OK;
}

static Result create(void *self, const uint8_t *class_id, const uint8_t *interface_id,
    void **object) {
    *object = NULL;
    if (!is_id(class_id, CLASS_ID)) return NO_INTERFACE;
    Plugin *plugin = calloc(1, sizeof *plugin);
    if (!plugin) return NO_MEMORY;
    plugin->component = &COMPONENT;
    plugin->processor = &PROCESSOR;
    plugin->controller = &CONTROLLER;
    plugin->requirements = &REQUIREMENTS;
    plugin->mapping = &MAPPING;
    plugin->references = 1;
    plugin->speakers[BUS_INPUT] = plugin->speakers[BUS_OUTPUT] = SPEAKERS_STEREO;
    for (int i = 0; i < PEDAL_CONTROLS; i++)
        plugin->heard[i] = plugin->shown[i] = travel_of(&pedal_controls[i], pedal_controls[i].initial);
    pedal_init(&plugin->pedal, 0); /* It passes its input on, until it is told a sample rate. */
    const Result result = query(plugin, interface_id, object);
    release(plugin);
    return result;
}

static const Factory FACTORY = {{factory_query, one_reference, one_reference}, describe,
    count_classes, describe_class, create, describe_class_at_length, describe_class_in_unicode,
    ignore_pointer};

EXPORTED void *GetPluginFactory(void) {
    static const Factory *factory = &FACTORY;
    return &factory;
}

/* What each system's hosts call when they load the library, and when they unload it. */
#if defined(_WIN32)
EXPORTED _Bool InitDll(void) { return 1; }
EXPORTED _Bool ExitDll(void) { return 1; }
#elif defined(__APPLE__)
EXPORTED _Bool bundleEntry(void *bundle) { return 1; }
EXPORTED _Bool bundleExit(void) { return 1; }
#else
EXPORTED _Bool ModuleEntry(void *library) { return 1; }
EXPORTED _Bool ModuleExit(void) { return 1; }
#endif
