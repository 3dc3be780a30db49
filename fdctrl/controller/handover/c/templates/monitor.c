/* ---- The fault monitor. It is the filter  x <- F x + H a + L r,  with limits on the residuals
 * r = z - C x. The readings z and the amplitudes a are deviations from the two references.
 * Each comparison is false for a reading that is not a number, which counts as the worse case.
 */

#define CONTROLLER_PATIENCE $PATIENCE /* A probe fails once it is suspect so many times in a row. */

static const REAL controller_safe[CONTROLLER_ACTUATORS] = $safe;
static const REAL controller_monitor_reference_readings[CONTROLLER_PROBES] = $monitor_reference_readings;
static const REAL controller_monitor_reference_amplitudes[CONTROLLER_ACTUATORS] = $monitor_reference_amplitudes;
static const REAL controller_monitor_F[CONTROLLER_MONITOR_ORDER][CONTROLLER_MONITOR_ORDER] = $monitor_F;
static const REAL controller_monitor_H[CONTROLLER_MONITOR_ORDER][CONTROLLER_ACTUATORS] = $monitor_H;
static const REAL controller_monitor_L[CONTROLLER_MONITOR_ORDER][CONTROLLER_PROBES] = $monitor_L;
static const REAL controller_monitor_C[CONTROLLER_PROBES][CONTROLLER_MONITOR_ORDER] = $monitor_C;
/* This takes the first readings to the first state. */
static const REAL controller_monitor_P[CONTROLLER_MONITOR_ORDER][CONTROLLER_PROBES] = $monitor_P;
/* A greater residual is unexplained. Its reading is skipped, and is suspect. */
static const REAL controller_monitor_limits[CONTROLLER_PROBES] = $monitor_limits;
/* A reading whose residual changes by more is skipped, but not twice in a row. */
static const REAL controller_monitor_jumps[CONTROLLER_PROBES] = $monitor_jumps;
/* A reading is suspect if it stays exactly the same while its prediction moves by more. */
static const REAL controller_monitor_still_rooms[CONTROLLER_PROBES] = $monitor_still_rooms;
/* A step of a reading that is no greater says nothing about its sensor. */
static const REAL controller_monitor_round_off[CONTROLLER_PROBES] = $monitor_round_off;
static const REAL controller_monitor_steps_of_room = $monitor_steps_of_room;
/* This is at first added to the three limits, and falls by the factor `fade` in each step. */
static const REAL controller_monitor_start_room[CONTROLLER_PROBES] = $monitor_start_room;
static const REAL controller_monitor_fade = $monitor_fade;

/* What the monitor finds of one probe in one step. */
typedef struct {
    REAL deviation;
    REAL predicted;
    REAL extra_room;
    bool is_explained;
    bool is_smooth;
} controller_finding;

static void controller_add_amplitudes(controller_state *state, const REAL *acted)
{
    REAL deviations[CONTROLLER_ACTUATORS];

    for (int32_t i = 0; i < CONTROLLER_ACTUATORS; i++) {
        deviations[i] = acted[i] - controller_monitor_reference_amplitudes[i];
    }
    for (int32_t i = 0; i < CONTROLLER_MONITOR_ORDER; i++) {
        state->monitor_estimate[i] +=
            controller_dot(controller_monitor_H[i], deviations, CONTROLLER_ACTUATORS);
    }
}

/* Compare each reading with its prediction. Return whether no residual has jumped. */
static bool controller_compare(const controller_state *state, const REAL *readings,
                               controller_finding *findings)
{
    bool are_smooth = true;
    for (int32_t i = 0; i < CONTROLLER_PROBES; i++) {
        controller_finding *const found = &findings[i];
        found->deviation = readings[i] - controller_monitor_reference_readings[i];
        found->predicted = controller_dot(controller_monitor_C[i], state->monitor_estimate,
                                          CONTROLLER_MONITOR_ORDER);
        found->extra_room = state->newness * controller_monitor_start_room[i];

        const REAL residual = found->deviation - found->predicted;
        const REAL jump = controller_abs(residual - state->histories[i].residual);
        const REAL limit = controller_monitor_limits[i] + found->extra_room;
        found->is_explained = controller_abs(residual) <= limit;
        found->is_smooth = jump <= controller_monitor_jumps[i] + found->extra_room;
        are_smooth = are_smooth && found->is_smooth;
    }
    return are_smooth;
}

/* Until two steps agree it is unknown which reading is the wild one, so the filter restarts. */
static void controller_restart_filter(controller_state *state, controller_finding *findings,
                                      bool *are_accepted)
{
    REAL predicted[CONTROLLER_PROBES];

    for (int32_t i = 0; i < CONTROLLER_PROBES; i++) {
        are_accepted[i] = controller_is_finite(findings[i].deviation);
        if (are_accepted[i]) {
            findings[i].predicted = findings[i].deviation;
        }
        predicted[i] = findings[i].predicted;
    }
    for (int32_t i = 0; i < CONTROLLER_MONITOR_ORDER; i++) {
        state->monitor_estimate[i] =
            controller_dot(controller_monitor_P[i], predicted, CONTROLLER_PROBES);
    }
}

static void controller_accept(controller_state *state, const controller_finding *findings,
                              bool *are_accepted)
{
    for (int32_t i = 0; i < CONTROLLER_PROBES; i++) {
        controller_history *const history = &state->histories[i];
        history->was_sudden = !findings[i].is_smooth && !history->was_sudden;
        are_accepted[i] = findings[i].is_explained && !history->was_sudden;
        if (are_accepted[i]) {
            history->residual = findings[i].deviation - findings[i].predicted;
        }
    }
    state->newness *= controller_monitor_fade;
}

/* Return the room of a reading that has changed. A healthy sensor repeats itself only if its steps
 * are coarse, and a small second difference proves that they are fine. The room is at most halved.
 */
static REAL controller_new_room(const controller_history *history, int32_t probe, REAL change,
                                REAL extra_room)
{
    const REAL widest =
        controller_monitor_still_rooms[probe] + extra_room + controller_abs(history->residual);
    const REAL step = controller_abs(change - history->change);
    const bool is_telling = step > controller_monitor_round_off[probe];
    const bool is_lively = is_telling && (history->change != 0.0f);
    if (!is_lively) {
        return widest;
    }
    const REAL wanted = controller_monitor_steps_of_room * step;
    const REAL narrower = controller_clip(wanted, history->room / 2.0f, history->room);
    return controller_clip(narrower, 0.0f, widest);
}

/* Count one more step in which the probe is suspect, or else start its count again. */
static void controller_count(controller_state *state, int32_t probe,
                             const controller_finding *found)
{
    controller_history *const history = &state->histories[probe];
    const REAL change = found->deviation - history->reading;
    const bool is_repeated = state->has_started && (change == 0.0f);
    if (!is_repeated) {
        history->anchor = found->predicted;
        history->room = controller_new_room(history, probe, change, found->extra_room);
    }
    history->change = change;
    history->reading = found->deviation;

    const bool is_frozen = controller_abs(found->predicted - history->anchor) > history->room;
    if (state->has_started && (is_frozen || !found->is_explained)) {
        history->count++;
    } else {
        history->count = 0;
    }
}

static void controller_advance_filter(controller_state *state)
{
    REAL residuals[CONTROLLER_PROBES];
    REAL estimate[CONTROLLER_MONITOR_ORDER];

    for (int32_t i = 0; i < CONTROLLER_PROBES; i++) {
        residuals[i] = state->histories[i].residual;
    }
    controller_copy(estimate, state->monitor_estimate, CONTROLLER_MONITOR_ORDER);
    for (int32_t i = 0; i < CONTROLLER_MONITOR_ORDER; i++) {
        state->monitor_estimate[i] =
            controller_dot(controller_monitor_F[i], estimate, CONTROLLER_MONITOR_ORDER)
            + controller_dot(controller_monitor_L[i], residuals, CONTROLLER_PROBES);
    }
}

/* Give the `sound` readings, which have a prediction in place of each reading that is skipped.
 * Return the index of a probe that has failed, or -1.
 */
static int32_t controller_inspect(controller_state *state, const REAL *readings, const REAL *acted,
                                  REAL *sound)
{
    controller_finding findings[CONTROLLER_PROBES];
    bool are_accepted[CONTROLLER_PROBES];

    if (state->has_started) {
        controller_add_amplitudes(state, acted);
    } else {
        state->newness = 1.0f;
    }
    const bool are_smooth = controller_compare(state, readings, findings);
    state->has_settled = state->has_settled || (state->has_started && are_smooth);
    if (state->has_settled) {
        controller_accept(state, findings, are_accepted);
    } else {
        controller_restart_filter(state, findings, are_accepted);
    }
    controller_advance_filter(state);

    for (int32_t i = 0; i < CONTROLLER_PROBES; i++) {
        controller_count(state, i, &findings[i]);
        if (state->histories[i].count >= CONTROLLER_PATIENCE) {
            return i;
        }
        if (are_accepted[i]) {
            sound[i] = readings[i];
        } else {
            const REAL deviation = findings[i].predicted + state->histories[i].residual;
            sound[i] = controller_monitor_reference_readings[i] + deviation;
        }
    }
    return -1;
}
