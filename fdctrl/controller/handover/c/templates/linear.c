/* ---- The law. With the schedule's amplitudes f and readings r, and the readings z, it is
 *
 *     e = z - r,    a = clip(f + C x + D e),    x <- A x + B e + W (a - f).
 */

#define CONTROLLER_LAST_STEP ${LAST_STEP}u
#define CONTROLLER_AMPLITUDE_ROWS $AMPLITUDE_ROWS
#define CONTROLLER_READING_ROWS $READING_ROWS

static const REAL controller_lower[CONTROLLER_ACTUATORS] = $lower;
static const REAL controller_upper[CONTROLLER_ACTUATORS] = $upper;
static const REAL controller_A[CONTROLLER_ORDER][CONTROLLER_ORDER] = $A;
static const REAL controller_B[CONTROLLER_ORDER][CONTROLLER_PROBES] = $B;
static const REAL controller_W[CONTROLLER_ORDER][CONTROLLER_ACTUATORS] = $W;
static const REAL controller_C[CONTROLLER_ACTUATORS][CONTROLLER_ORDER] = $C;
static const REAL controller_D[CONTROLLER_ACTUATORS][CONTROLLER_PROBES] = $D;

/* The schedule has values at these steps, and is linear in between. The last ones hold for ever. */
static const uint32_t controller_f_steps[CONTROLLER_AMPLITUDE_ROWS] = $f_steps;
static const REAL controller_f[CONTROLLER_AMPLITUDE_ROWS][CONTROLLER_ACTUATORS] = $f;
static const uint32_t controller_r_steps[CONTROLLER_READING_ROWS] = $r_steps;
static const REAL controller_r[CONTROLLER_READING_ROWS][CONTROLLER_PROBES] = $r;

/* Where a step lies in a table: at this share of the way from one row to the next. */
typedef struct {
    int32_t row;
    int32_t next;
    REAL share;
} controller_position;

/* Find a step by bisection. It must not be after the last of the steps. */
static controller_position controller_locate(const uint32_t *steps, int32_t rows, uint32_t step)
{
    controller_position at = {0, rows - 1, 0.0f};
    if (step == steps[at.next]) {
        at.row = at.next;
        return at;
    }
    while (at.next - at.row > 1) {
        const int32_t middle = (at.row + at.next) / 2;
        if (steps[middle] <= step) {
            at.row = middle;
        } else {
            at.next = middle;
        }
    }
    at.share = (REAL)(step - steps[at.row]) / (REAL)(steps[at.next] - steps[at.row]);
    return at;
}

static void controller_look_up(uint32_t step, REAL *planned, REAL *expected)
{
    controller_position at = controller_locate(controller_f_steps, CONTROLLER_AMPLITUDE_ROWS, step);
    for (int32_t i = 0; i < CONTROLLER_ACTUATORS; i++) {
        const REAL first = controller_f[at.row][i];
        planned[i] = first + at.share * (controller_f[at.next][i] - first);
    }
    at = controller_locate(controller_r_steps, CONTROLLER_READING_ROWS, step);
    for (int32_t i = 0; i < CONTROLLER_PROBES; i++) {
        const REAL first = controller_r[at.row][i];
        expected[i] = first + at.share * (controller_r[at.next][i] - first);
    }
}

//if header
/* Correct the state x, in case other amplitudes have acted than the law asked for. */
static void controller_tell(const controller_state *state, const REAL *acted, REAL *memory)
{
    REAL change[CONTROLLER_ACTUATORS];

    for (int32_t i = 0; i < CONTROLLER_ACTUATORS; i++) {
        change[i] = acted[i] - state->asked[i];
    }
    for (int32_t i = 0; i < CONTROLLER_ORDER; i++) {
        memory[i] += controller_dot(controller_W[i], change, CONTROLLER_ACTUATORS);
    }
}

//end
/* Leave the new amplitudes in state->asked. After an overflow, refuse and change nothing. */
static int32_t controller_respond(controller_state *state, const controller_inputs *inputs)
{
    REAL memory[CONTROLLER_ORDER];
    REAL next[CONTROLLER_ORDER];
    REAL expected[CONTROLLER_PROBES];
    REAL error[CONTROLLER_PROBES];
    REAL planned[CONTROLLER_ACTUATORS];
    REAL amplitudes[CONTROLLER_ACTUATORS];
    REAL correction[CONTROLLER_ACTUATORS];

    controller_copy(memory, state->memory, CONTROLLER_ORDER);
//if header
    if (state->has_started) {
        controller_tell(state, controller_acted(state, inputs), memory);
    }
//end
    controller_look_up(state->step, planned, expected);
    for (int32_t i = 0; i < CONTROLLER_PROBES; i++) {
        error[i] = inputs->readings[i] - expected[i];
    }
    for (int32_t i = 0; i < CONTROLLER_ACTUATORS; i++) {
        const REAL feedback = controller_dot(controller_C[i], memory, CONTROLLER_ORDER)
                              + controller_dot(controller_D[i], error, CONTROLLER_PROBES);
        const REAL wanted = planned[i] + feedback;
        if (!controller_is_finite(wanted)) {
            return CONTROLLER_REFUSED;
        }
        amplitudes[i] = controller_clip(wanted, controller_lower[i], controller_upper[i]);
        correction[i] = amplitudes[i] - planned[i];
    }
    for (int32_t i = 0; i < CONTROLLER_ORDER; i++) {
        next[i] = controller_dot(controller_A[i], memory, CONTROLLER_ORDER)
                  + controller_dot(controller_B[i], error, CONTROLLER_PROBES)
                  + controller_dot(controller_W[i], correction, CONTROLLER_ACTUATORS);
    }
    if (!controller_are_finite(next, CONTROLLER_ORDER)) {
        return CONTROLLER_REFUSED;
    }

    controller_copy(state->memory, next, CONTROLLER_ORDER);
    controller_copy(state->asked, amplitudes, CONTROLLER_ACTUATORS);
    if (state->step != CONTROLLER_LAST_STEP) {
        state->step++;
    }
    return CONTROLLER_OK;
}
