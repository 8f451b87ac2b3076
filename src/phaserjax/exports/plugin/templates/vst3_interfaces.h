/* The part of the VST 3 binary interface that an effect with no editor needs.
 *
 * An object is a pointer to a table of functions, each of which takes that object first. Every
 * table begins with the three of `Unknown`. Only 64-bit systems are built for, and on those the
 * fields have their natural alignment and there is one calling convention.
 */
#include <stdint.h>

typedef int32_t Result;
typedef uint16_t Text[128]; /* UTF-16, ended by a 0. */
typedef uint8_t Id[16];

#define BYTE(word, n) (uint8_t)((uint32_t)(word) >> (8 * (n)))
#define HIGH_FIRST(word) BYTE(word, 3), BYTE(word, 2), BYTE(word, 1), BYTE(word, 0)

#ifdef _WIN32 /* There the results and the order of an ID's bytes are those of COM. */
#define ID(a, b, c, d) \
    {BYTE(a, 0), BYTE(a, 1), BYTE(a, 2), BYTE(a, 3), BYTE(b, 2), BYTE(b, 3), BYTE(b, 0), \
        BYTE(b, 1), HIGH_FIRST(c), HIGH_FIRST(d)}
#define NO_INTERFACE ((Result)0x80004002u)
#define INVALID ((Result)0x80070057u)
#define NOT_IMPLEMENTED ((Result)0x80004001u)
#define NO_MEMORY ((Result)0x8007000Eu)
#define EXPORTED __declspec(dllexport)
#else
#define ID(a, b, c, d) {HIGH_FIRST(a), HIGH_FIRST(b), HIGH_FIRST(c), HIGH_FIRST(d)}
#define NO_INTERFACE (-1)
#define INVALID 2
#define NOT_IMPLEMENTED 3
#define NO_MEMORY 6
#define EXPORTED __attribute__((visibility("default")))
#endif
#define OK 0
#define REFUSED 1

static const Id UNKNOWN_ID = ID(0x00000000, 0x00000000, 0xC0000000, 0x00000046);
static const Id BASE_ID = ID(0x22888DDB, 0x156E45AE, 0x8358B348, 0x08190625);
static const Id COMPONENT_ID = ID(0xE831FF31, 0xF2D54301, 0x928EBBEE, 0x25697802);
static const Id PROCESSOR_ID = ID(0x42043F99, 0xB7DA453C, 0xA569E79D, 0x9AAEC33D);
static const Id CONTROLLER_ID = ID(0xDCD7BBE3, 0x7742448D, 0xA874AACC, 0x979C759E);
static const Id REQUIREMENTS_ID = ID(0x2A654303, 0xEF764E3D, 0x95B5FE83, 0x730EF6D0);
static const Id MAPPING_ID = ID(0xDF0FF9F7, 0x49B74669, 0xB63AB732, 0x7ADBF5E5);
static const Id FACTORY_IDS[] = {
    ID(0x7A4D811C, 0x52114A1F, 0xAED9D2EE, 0x0B43BF9F),
    ID(0x0007B650, 0xF24B4C0B, 0xA464EDB9, 0xF00B2ABB),
    ID(0x4555A2AB, 0xC1234E57, 0x9B122910, 0x36878931),
};

enum { MEDIA_AUDIO = 0, MEDIA_EVENTS = 1, SAMPLES_OF_32_BITS = 0 };
enum { BUS_INPUT = 0, BUS_OUTPUT = 1, BUS_IS_ACTIVE = 1 };
enum { MIDI_CHANNELS = 16, MIDI_WHEEL = 1, MIDI_FOOT = 4, MIDI_EXPRESSION = 11 };
enum { SPEAKER_LEFT = 1, SPEAKERS_STEREO = 3, SPEAKER_MONO = 1 << 19 };
enum { CAN_AUTOMATE = 1, IS_LIST = 1 << 3, IS_BYPASS = 1 << 16 };
enum { NEEDS_BEATS = 1 << 2, NEEDS_TEMPO = 1 << 6, NEEDS_TRANSPORT = 1 << 10 };
enum { IS_PLAYING = 1 << 1, HAS_BEATS = 1 << 9, HAS_TEMPO = 1 << 10 };
enum { FACTORY_IS_UNICODE = 1 << 4, ANY_NUMBER_OF_INSTANCES = 0x7FFFFFFF };

typedef struct {
    Result (*query)(void *, const uint8_t *id, void **object);
    uint32_t (*retain)(void *);
    uint32_t (*release)(void *);
} Unknown;

/* ---- What the host supplies ---- */

typedef const struct {
    Unknown unknown;
    Result (*read)(void *, void *bytes, int32_t count, int32_t *done);
    Result (*write)(void *, void *bytes, int32_t count, int32_t *done);
} *Stream;

/* One parameter's automation in a block: points that are joined by straight lines. */
typedef const struct {
    Unknown unknown;
    uint32_t (*parameter)(void *);
    int32_t (*count)(void *);
    Result (*point)(void *, int32_t index, int32_t *sample, double *travel);
} *Queue;

typedef const struct {
    Unknown unknown;
    int32_t (*count)(void *);
    Queue *(*queue)(void *, int32_t index);
} *Changes;

/* More fields follow these. */
typedef struct {
    uint32_t flags;
    double sample_rate;
    int64_t project_samples, system_time, continuous_samples;
    double project_beats, bar_beats, loop_start_beats, loop_end_beats, tempo;
} Context;

typedef struct {
    int32_t channels;
    uint64_t silent_channels;
    float **samples;
} Bus;

typedef struct {
    int32_t mode, sample_size, samples, input_buses, output_buses;
    Bus *inputs, *outputs;
    Changes *changes, *changes_out;
    void *events, *events_out;
    Context *context;
} Block;

typedef struct {
    int32_t mode, sample_size, most_samples;
    double sample_rate;
} Setup;

/* ---- What the plug-in says of itself ---- */

typedef struct {
    int32_t media, direction, channels;
    Text name;
    int32_t type;
    uint32_t flags;
} BusInfo;

typedef struct {
    uint32_t id;
    Text title, short_title, unit;
    int32_t steps;
    double initial_travel;
    int32_t group, flags;
} ParameterInfo;

typedef struct {
    char vendor[64], url[256], email[128];
    int32_t flags;
} FactoryInfo;

typedef struct {
    Id id;
    int32_t instances;
    char category[32], name[64];
} ClassInfo;

typedef struct {
    ClassInfo basic;
    uint32_t flags;
    char kinds[128], vendor[64], version[64], interface_version[64];
} LongClassInfo;

typedef struct {
    Id id;
    int32_t instances;
    char category[32];
    uint16_t name[64];
    uint32_t flags;
    char kinds[128];
    uint16_t vendor[64], version[64], interface_version[64];
} UnicodeClassInfo;

/* ---- What the plug-in supplies ---- */

typedef struct {
    Unknown unknown;
    Result (*initialise)(void *, void *host);
    Result (*terminate)(void *);
    Result (*controller_id)(void *, uint8_t *id);
    Result (*set_io_mode)(void *, int32_t mode);
    int32_t (*count_buses)(void *, int32_t media, int32_t direction);
    Result (*describe_bus)(void *, int32_t media, int32_t direction, int32_t index, BusInfo *);
    Result (*describe_routing)(void *, void *input, void *output);
    Result (*activate_bus)(void *, int32_t media, int32_t direction, int32_t index, uint8_t is_on);
    Result (*activate)(void *, uint8_t is_on);
    Result (*load)(void *, Stream *);
    Result (*save)(void *, Stream *);
} Component;

typedef struct {
    Unknown unknown;
    Result (*arrange)(void *, uint64_t *inputs, int32_t input_count, uint64_t *outputs,
        int32_t output_count);
    Result (*arrangement)(void *, int32_t direction, int32_t index, uint64_t *speakers);
    Result (*takes_sample_size)(void *, int32_t sample_size);
    uint32_t (*latency)(void *);
    Result (*set_up)(void *, Setup *);
    Result (*set_processing)(void *, uint8_t is_on);
    Result (*process)(void *, Block *);
    uint32_t (*tail)(void *);
} Processor;

/* A parameter travels from 0 to 1, and its value is in its own unit. */
typedef struct {
    Unknown unknown;
    Result (*initialise)(void *, void *host);
    Result (*terminate)(void *);
    Result (*load_component)(void *, Stream *);
    Result (*load)(void *, Stream *);
    Result (*save)(void *, Stream *);
    int32_t (*count_parameters)(void *);
    Result (*describe_parameter)(void *, int32_t index, ParameterInfo *);
    Result (*spell)(void *, uint32_t id, double travel, uint16_t *text);
    Result (*parse)(void *, uint32_t id, uint16_t *text, double *travel);
    double (*to_value)(void *, uint32_t id, double travel);
    double (*to_travel)(void *, uint32_t id, double value);
    double (*get)(void *, uint32_t id);
    Result (*set)(void *, uint32_t id, double travel);
    Result (*set_handler)(void *, void *handler);
    void *(*create_view)(void *, const char *name);
} Controller;

typedef struct {
    Unknown unknown;
    uint32_t (*needs)(void *);
} Requirements;

typedef struct {
    Unknown unknown;
    Result (*assign)(void *, int32_t bus, int16_t channel, int16_t controller, uint32_t *id);
} Mapping;

typedef struct {
    Unknown unknown;
    Result (*describe)(void *, FactoryInfo *);
    int32_t (*count_classes)(void *);
    Result (*describe_class)(void *, int32_t index, ClassInfo *);
    Result (*create)(void *, const uint8_t *class_id, const uint8_t *interface_id, void **object);
    Result (*describe_class_at_length)(void *, int32_t index, LongClassInfo *);
    Result (*describe_class_in_unicode)(void *, int32_t index, UnicodeClassInfo *);
    Result (*set_host)(void *, void *host);
} Factory;
