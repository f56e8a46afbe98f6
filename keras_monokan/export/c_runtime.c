/* The edges from one input. Row r of `table` serves the values with r knots at or below them. It
 * starts with its anchor, then 0 and 1 in a tail, or else the inverse of its width and 0. Then come,
 * for each of `units` units from `first_unit` on, its level, and then the weights of each ramp. */
typedef struct {
    int knots, first_unit, units;
    const double *knot, *table;
} spline;

static inline double clip(double x, double low, double high)
{
    x = x < low ? low : x;
    return x > high ? high : x;
}

static inline void add_row(
    const double *restrict row, const double *ramps, int n, double *restrict unit)
{
    double first = ramps[0], second = ramps[1], third = ramps[2];
    for (int j = 0; j < n; j++) {
        double total = row[j] + row[n + j] * first + row[2 * n + j] * second;
        unit[j] += DEGREE == 3 ? total + row[3 * n + j] * third : total;
    }
}

/* Adds the edges' values to each row's units. A NaN in x adds nothing.
 * A ramp never falls, and its weight has the sign of the edge's slope. A row's level is the last
 * value of the row before it. So rounding cannot reverse a direction. */
static void add_spline(
    const spline *s, int rows, const double *x, int x_stride, double *units, int stride)
{
    const double *knot = s->knot, *levels[BLOCK];
    double value[BLOCK], ramps[BLOCK][3];
    int low[BLOCK], count, half, r, n = s->units;
    for (r = 0; r < rows; r++) {
        value[r] = isnan(x[r * x_stride]) ? knot[0] : x[r * x_stride];
        low[r] = 0;
    }
    /* The rows' binary searches take turns, so that none waits for its own last step. */
    for (count = s->knots; count > 1; count -= half)
        for (half = count / 2, r = 0; r < rows; r++)
            low[r] += half & -(knot[low[r] + half] <= value[r]);
    for (r = 0; r < rows; r++) {
        size_t index = (size_t)(low[r] + (knot[low[r]] <= value[r]));
        const double *row = s->table + index * (size_t)(3 + (1 + DEGREE) * n);
        double distance = value[r] - row[0], t = distance * row[1] < 1 ? distance * row[1] : 1;
        double rest = 1 - t, coarse = DEGREE == 3 ? floor(t * 0x1p24) * 0x1p-24 : 0;
        ramps[r][0] = 1 - (DEGREE == 3 ? rest * rest * rest : rest * rest) + distance * row[2];
        ramps[r][1] = DEGREE == 3 ? t * t * t : t * t;
        ramps[r][2] = coarse * coarse * (3 - 2 * coarse);
        levels[r] = row + 3;
    }
    units += s->first_unit;
    if (n == 1)
        for (r = 0; r < rows; r++)
            add_row(levels[r], ramps[r], 1, units + r * stride);
    else
        for (r = 0; r < rows; r++)
            add_row(levels[r], ramps[r], n, units + r * stride);
}

static inline void add_effect(const double *restrict effect, int units, double *restrict unit)
{
    int j;
    for (j = 0; j < units; j++)
        unit[j] += effect[j];
}

static inline double look_up(const double *table, int size, double entry)
{
    return isnan(entry) ? entry : entry >= 0 && entry < size ? table[(int)entry] : 0;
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
} named_code;

/* A binary search in levels that are sorted by their bytes. */
static inline int search_levels(const named_code *levels, int count, const char *label)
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
