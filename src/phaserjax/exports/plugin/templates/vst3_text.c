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

/* Moves `text` past any spaces and a sign, and returns 1 or -1. */
static int take_sign(const uint16_t **text) {
    while (**text == ' ') ++*text;
    const int is_negative = **text == '-' || **text == 0x2212;
    *text += is_negative || **text == '+';
    return is_negative ? -1 : 1;
}

static uint16_t lower_case(uint16_t letter) {
    return letter >= 'A' && letter <= 'Z' ? (uint16_t)(letter + 'a' - 'A') : letter;
}

/* Whether the text is this word, in any case and with any spaces around it. */
static int is_word(const uint16_t *text, const char *word) {
    Text wide;
    widen(wide, 128, word);
    while (*text == ' ') text++;
    for (const uint16_t *letter = wide; *letter; letter++, text++)
        if (lower_case(*letter) != lower_case(*text)) return 0;
    while (*text == ' ') text++;
    return !*text;
}

/* What a number that is typed with one unit is multiplied by, for a control that has another. */
static const struct {
    const char *unit, *typed;
    double factor;
} CONVERSIONS[] = {{"Hz", "kHz", 1e3}, {"Hz", "k", 1e3}, {"ms", "s", 1e3}, {"s", "ms", 1e-3},
    {"", "k", 1e3}, {"\xC3\x97", "x", 1}, {"\xC3\x97", "%", 0.01},
    {"cycles", "%", 0.01}, {"cycles", "\xC2\xB0", 1 / 360.0}, {"cycles", "deg", 1 / 360.0}};

/* The factor that the text after a number stands for; 0 if it means nothing for this control. */
static double factor_of(const pedal_control *control, const uint16_t *text) {
    if (is_word(text, "") || is_word(text, control->unit)) return 1;
    /* On a dial from 0 to 10, 50% would not be 0.5. */
    if (is_word(text, "%") && !*control->unit && control->high <= 4) return 0.01;
    for (int i = 0; i < COUNT(CONVERSIONS); i++)
        if (!strcmp(control->unit, CONVERSIONS[i].unit) && is_word(text, CONVERSIONS[i].typed))
            return CONVERSIONS[i].factor;
    return 0;
}

/* The inverse of `spell_value`; 0 unless all of the text is a value that the control can take. */
static int parse_value(const pedal_control *control, const uint16_t *text, double *value) {
    for (int i = 0; control->positions && i <= steps_of(control); i++)
        if (is_word(text, control->positions[i])) return *value = i, 1;
    const int sign = take_sign(&text);
    double part = 0;
    int digits = take_digits(&text, value);
    if (*text == '.' || *text == ',' || (*text == ':' && is_clock(control))) {
        const uint16_t mark = *text++;
        const int decimals = take_digits(&text, &part);
        if (mark == ',' && decimals == 3 && *value) return 0; /* One, or a thousand? */
        *value += part / (mark == ':' ? 60 : pow(10, decimals));
        digits += decimals;
    }
    if (lower_case(*text) == 'e') {
        text++;
        const int power_sign = take_sign(&text);
        if (!take_digits(&text, &part)) return 0;
        *value *= pow(10, power_sign * part);
    }
    const double factor = factor_of(control, text);
    *value *= sign * factor;
    if (is_clock(control) && *value < 6) *value += 12; /* A pot turns from 7 through noon to 5. */
    /* An end of the range is shown rounded, and may be typed so. */
    const double slack = is_clock(control) ? 1 / 120.0 : 5e-4 * fmax(fabs(*value), 1);
    const int is_within = *value >= control->low - slack && *value <= control->high + slack;
    return digits > 0 && factor && *value - *value == 0 /* Finite. */ && is_within && !control->positions;
}
