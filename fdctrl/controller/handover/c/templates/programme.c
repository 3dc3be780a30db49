/* ---- The quadratic programme. For given signals s, the plan is U s + v, where v minimises
 * v' P v / 2  subject to  lower <= G (U s + v) + S s <= upper.  It is solved by a fixed number of
 * steps of ADMM, whose iterate is the sum of the rows' values and their multipliers.
 */

#define CONTROLLER_UNKNOWNS $UNKNOWNS
#define CONTROLLER_SIGNALS $SIGNALS
#define CONTROLLER_ITERATIONS $ITERATIONS
#define CONTROLLER_G_ENTRIES $G_ENTRIES
#define CONTROLLER_S_ENTRIES $S_ENTRIES

static const REAL controller_relaxation = $relaxation;
static const REAL controller_U[CONTROLLER_UNKNOWNS][CONTROLLER_SIGNALS] = $U;
/* The inverse of P + G' G. */
static const REAL controller_inverse[CONTROLLER_UNKNOWNS][CONTROLLER_UNKNOWNS] = $inverse;
static const REAL controller_row_lower[CONTROLLER_ROWS] = $row_lower;
static const REAL controller_row_upper[CONTROLLER_ROWS] = $row_upper;
/* The cost of breaking each row by 1, and how far it may be broken before the step says so. */
static const REAL controller_prices[CONTROLLER_ROWS] = $prices;
static const REAL controller_slacks[CONTROLLER_ROWS] = $slacks;

/* Of G and S only one span of each row is stored, outside which the row is zero. */
typedef struct {
    uint16_t first;
    uint16_t size;
} controller_span;

static const controller_span controller_G_spans[CONTROLLER_ROWS] = $G_spans;
static const REAL controller_G[CONTROLLER_G_ENTRIES] = $G;
static const controller_span controller_S_spans[CONTROLLER_ROWS] = $S_spans;
static const REAL controller_S[CONTROLLER_S_ENTRIES] = $S;

/* Add the product of G or S with a vector to the values of the rows. */
static void controller_add_product(const controller_span *spans, const REAL *entries,
                                   const REAL *vector, REAL *values)
{
    const REAL *row = entries;
    for (int32_t i = 0; i < CONTROLLER_ROWS; i++) {
        values[i] += controller_dot(row, &vector[spans[i].first], spans[i].size);
        row = &row[spans[i].size];
    }
}

/* Take one step of ADMM. Give the new v as `change`, and G v as `moved`. */
static void controller_iterate(const REAL *lower, const REAL *upper, REAL *iterate, REAL *change,
                               REAL *moved)
{
    REAL allowed[CONTROLLER_ROWS];
    REAL right_side[CONTROLLER_UNKNOWNS];
    const REAL *row = controller_G;

    controller_fill(right_side, 0.0f, CONTROLLER_UNKNOWNS);
    for (int32_t i = 0; i < CONTROLLER_ROWS; i++) {
        const controller_span *const span = &controller_G_spans[i];
        const REAL price = controller_prices[i];
        const REAL outside = iterate[i] - controller_clip(iterate[i], lower[i], upper[i]);
        const REAL multiplier = controller_clip(outside, -price, price);
        allowed[i] = iterate[i] - multiplier;
        for (int32_t j = 0; j < span->size; j++) {
            right_side[span->first + j] += (allowed[i] - multiplier) * row[j];
        }
        row = &row[span->size];
    }
    for (int32_t i = 0; i < CONTROLLER_UNKNOWNS; i++) {
        change[i] = controller_dot(controller_inverse[i], right_side, CONTROLLER_UNKNOWNS);
    }
    controller_fill(moved, 0.0f, CONTROLLER_ROWS);
    controller_add_product(controller_G_spans, controller_G, change, moved);
    for (int32_t i = 0; i < CONTROLLER_ROWS; i++) {
        iterate[i] += controller_relaxation * (moved[i] - allowed[i]);
    }
}

/* Give the plan, and update the iterate. Return whether the plan breaks a row. */
static bool controller_solve(const REAL *signals, REAL *iterate, REAL *plan)
{
    REAL values[CONTROLLER_ROWS];
    REAL lower[CONTROLLER_ROWS];
    REAL upper[CONTROLLER_ROWS];
    REAL change[CONTROLLER_UNKNOWNS];
    bool is_limited = false;
    bool is_broken = false;

    for (int32_t i = 0; i < CONTROLLER_UNKNOWNS; i++) {
        plan[i] = controller_dot(controller_U[i], signals, CONTROLLER_SIGNALS);
    }
    controller_fill(values, 0.0f, CONTROLLER_ROWS);
    controller_add_product(controller_G_spans, controller_G, plan, values);
    controller_add_product(controller_S_spans, controller_S, signals, values);
    for (int32_t i = 0; i < CONTROLLER_ROWS; i++) {
        lower[i] = controller_row_lower[i] - values[i];
        upper[i] = controller_row_upper[i] - values[i];
        is_limited = is_limited || (lower[i] > 0.0f) || (upper[i] < 0.0f);
    }
    if (!is_limited) {
        controller_fill(iterate, 0.0f, CONTROLLER_ROWS);
    }
    for (int32_t i = 0; i < CONTROLLER_ITERATIONS; i++) {
        controller_iterate(lower, upper, iterate, change, values);
    }
    for (int32_t i = 0; i < CONTROLLER_UNKNOWNS; i++) {
        plan[i] += change[i];
    }
    for (int32_t i = 0; i < CONTROLLER_ROWS; i++) {
        const bool is_low = (lower[i] - values[i]) > controller_slacks[i];
        const bool is_high = (values[i] - upper[i]) > controller_slacks[i];
        is_broken = is_broken || is_low || is_high;
    }
    return is_broken;
}
