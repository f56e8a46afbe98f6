/* The edges from one input. Row r of `table` serves the values with r knots at or below them. It
 * holds the row's anchor and the inverse of its width. Then come, for each of `units` units from
 * `first_unit` on, its level, and then the weights of each of its ramps. */
typedef struct {
    int knots, first_unit, units;
    const double *knot, *table;
} spline;

static inline double clip(double x, double low, double high)
{
    x = x < low ? low : x;
    return x > high ? high : x;
}

/* Adds the edges' values at x. A ramp never falls, and its weight has the sign of the edge's slope.
 * A row's level is the last value of the row before it. So rounding cannot reverse a direction. */
static inline void add_spline(spline s, double x, double *restrict unit)
{
    const double *restrict row;
    double position, t, rest, first, second;
    int low = 0, count = s.knots, n = s.units, j;
    while (count > 1) {
        int half = count / 2;
        low += s.knot[low + half] <= x ? half : 0;
        count -= half;
    }
    low += s.knot[low] <= x;
    row = s.table + (size_t)low * (size_t)(2 + (1 + DEGREE) * n);
    position = (x - row[0]) * row[1];
    t = clip(position, 0, 1);
    rest = 1 - t;
    first = 1 - (DEGREE == 3 ? rest * rest * rest : rest * rest);
    first = low == 0 || low == s.knots ? position : first;
    second = DEGREE == 3 ? t * t * t : t * t;
    row += 2;
    unit += s.first_unit;
    if (DEGREE == 3) {
        double coarse = floor(t * 0x1p24) * 0x1p-24, third = coarse * coarse * (3 - 2 * coarse);
        for (j = 0; j < n; j++)
            unit[j] += row[j] + row[n + j] * first + row[2 * n + j] * second
                       + row[3 * n + j] * third;
        return;
    }
    for (j = 0; j < n; j++)
        unit[j] += row[j] + row[n + j] * first + row[2 * n + j] * second;
}

static inline void add_effect(const double *restrict effect, int units, double *restrict unit)
{
    int j;
    for (j = 0; j < units; j++)
        unit[j] += effect[j];
}

static inline double look_up(const double *table, int size, double entry)
{
    return entry >= 0 && entry < size ? table[(int)entry] : 0;
}

/* A date's entry in a table by day or by hour. The model computes it in float. */
static inline double calendar_entry(double code, float shift, int hourly, float first, int cycle)
{
    float moment = (float)clip(code, -FARTHEST_DAY, FARTHEST_DAY) + shift, day = floorf(moment);
    double count = (hourly ? floorf((moment - day) * 24 + HOUR_SLACK) : day) - (double)first;
    return cycle ? count - cycle * floor(count / cycle) : count;
}

/* The arguments are far enough apart that the last bit of the library's exp cannot reverse them. */
static inline double monotone_exp(double x)
{
    return exp(floor(x * 0x1p36) * 0x1p-36);
}

typedef struct {
    const char *label;
    int code;
} level;

/* A binary search in levels that are sorted by their bytes. */
static inline int search_levels(const level *levels, int count, const char *label)
{
    const unsigned char *wanted = (const unsigned char *)(label ? label : "");
    int low = 0, high = count;
    while (low < high) {
        int middle = low + (high - low) / 2;
        const unsigned char *a = (const unsigned char *)levels[middle].label, *b = wanted;
        while (*a && *a == *b)
            a++, b++;
        if (*a == *b)
            return levels[middle].code;
        if (*a < *b)
            low = middle + 1;
        else
            high = middle;
    }
    return -1;
}
