/* A control's travel, its value and its text. The C library's own conversions follow the host's
 * locale, so they are not used. */

enum { LINEAR, LOG, CUBIC };

static double held(double travel) { return travel > 0 ? (travel < 1 ? travel : 1) : 0; }

static int32_t steps_of(const pedal_control *control) {
    return control->positions ? (int32_t)control->high : 0;
}

static double value_at(const pedal_control *control, double travel) {
    const double low = control->low, high = control->high, t = held(travel);
    if (control->positions) return t < 1 ? floor(t * (high + 1)) : high;
    if (control->taper == LOG) return low * pow(high / low, t);
    return low + (high - low) * (control->taper == CUBIC ? t * t * t : t);
}

static double travel_of(const pedal_control *control, double value) {
    const double low = control->low, high = control->high;
    if (!(value > low)) return 0;
    if (control->taper == LOG) return held(log(value / low) / log(high / low));
    return held(pow((value - low) / (high - low), control->taper == CUBIC ? 1 / 3.0 : 1));
}

/* Copies as many whole characters of UTF-8 as fit. */
static void copy_text(char *out, int room, const char *text) {
    int length = 0;
    while (text[length] && length < room - 1) length++;
    while ((text[length] & 0xC0) == 0x80) length--;
    memcpy(out, text, (size_t)length);
    out[length] = 0;
}

/* The same, into UTF-16. */
static void widen(uint16_t *out, int room, const char *text) {
    for (const uint8_t *next = (const uint8_t *)text; *next;) {
        const int more = (*next >= 0xC0) + (*next >= 0xE0) + (*next >= 0xF0);
        uint32_t code = *next++ & (more ? 0x3Fu >> more : 0x7Fu);
        for (int i = 0; i < more; i++) code = code << 6 | (*next++ & 0x3Fu);
        if ((room -= code > 0xFFFF ? 2 : 1) < 1) break;
        if (code > 0xFFFF) *out++ = (uint16_t)(0xD7C0 + (code >> 10));
        *out++ = (uint16_t)(code > 0xFFFF ? 0xDC00 + (code & 0x3FF) : code);
    }
    *out = 0;
}

static int is_clock(const pedal_control *control) {
    return strcmp(control->unit, "o'clock") == 0;
}

static uint16_t *put_digits(uint16_t *out, uint64_t number, int least) {
    if (number > 9 || least > 1) out = put_digits(out, number / 10, least - 1);
    *out++ = (uint16_t)('0' + number % 10);
    *out = 0;
    return out;
}

/* A switch's position, a time on a clock's face, or a number to about four digits. */
static void spell_value(const pedal_control *control, double value, uint16_t *out) {
    const double size = fabs(value) < 1e15 ? fabs(value) : 1e15;
    if (control->positions) {
        widen(out, 128, control->positions[(int)value]);
    } else if (is_clock(control)) {
        const uint64_t minutes = (uint64_t)(60 * size + 0.5);
        out = put_digits(out, (minutes / 60 + 11) % 12 + 1, 1);
        *out++ = ':';
        put_digits(out, minutes % 60, 2);
    } else {
        const int decimals = 3 - (size >= 10) - (size >= 100) - (size >= 1000);
        const uint64_t scale = (uint64_t)(pow(10, decimals) + 0.5);
        const uint64_t scaled = (uint64_t)(size * (double)scale + 0.5);
        if (value < 0 && scaled) *out++ = '-';
        out = put_digits(out, scaled / scale, 1);
        if (decimals) *out++ = '.', put_digits(out, scaled % scale, decimals);
    }
}

/* Moves `text` past some digits, and returns how many. */
static int take_digits(const uint16_t **text, double *number) {
    int count = 0;
    for (*number = 0; **text >= '0' && **text <= '9'; ++*text, count++)
        *number = 10 * *number + (**text - '0');
    return count;
}

/* The inverse of `spell_value`; 0 if it is no value. A unit may follow a number. */
static int parse_value(const pedal_control *control, const uint16_t *text, double *value) {
    for (int i = 0; control->positions && i <= steps_of(control); i++) {
        Text name;
        int n = 0;
        widen(name, 128, control->positions[i]);
        while (name[n] && name[n] == text[n]) n++;
        if (name[n] == text[n]) return *value = i, 1;
    }
    while (*text == ' ') text++;
    const int is_negative = *text == '-' || *text == 0x2212;
    double part = 0;
    text += is_negative || *text == '+';
    int digits = take_digits(&text, value);
    if (*text == '.' || *text == ',' || *text == ':') {
        const int is_time = *text++ == ':', decimals = take_digits(&text, &part);
        *value += part / (is_time ? 60 : pow(10, decimals));
        digits += decimals;
    }
    while (*text == ' ') text++;
    if (*text == 'k') *value *= 1000;
    if (is_negative) *value = -*value;
    if (is_clock(control) && *value < 6) *value += 12; /* A pot turns from 7 through noon to 5. */
    return digits > 0 && !control->positions;
}
