/* ---- The law. A Kalman filter for  x <- F x + H a,  z = C x  estimates the state. The programme
 * plans the amplitudes over a horizon, and the first of them are applied. The readings z, the
 * amplitudes a and the set-points are deviations from their values on the target.
 */

static const REAL controller_target_readings[CONTROLLER_PROBES] = $target_readings;
static const REAL controller_holding[CONTROLLER_ACTUATORS] = $holding;
/* The amplitudes before the first step, and those that a unit in the plan stands for. */
static const REAL controller_rest[CONTROLLER_ACTUATORS] = $rest;
static const REAL controller_units[CONTROLLER_ACTUATORS] = $units;
static const REAL controller_F[CONTROLLER_ORDER][CONTROLLER_ORDER] = $F;
static const REAL controller_H[CONTROLLER_ORDER][CONTROLLER_ACTUATORS] = $H;
static const REAL controller_C[CONTROLLER_PROBES][CONTROLLER_ORDER] = $C;
static const REAL controller_gain[CONTROLLER_ORDER][CONTROLLER_PROBES] = $gain;
static const REAL controller_first_gain[CONTROLLER_ORDER][CONTROLLER_PROBES] = $first_gain;

//if set_point
#define CONTROLLER_KNOTS $KNOTS

const REAL controller_preview_times[CONTROLLER_PREVIEW] = $preview_times;
static const REAL controller_target_set_point = $target_set_point;
/* The range of a lone set-point, and that of a profile, which may lead from the start into it. */
static const REAL controller_set_point_range[2] = $set_point_range;
static const REAL controller_profile_range[2] = $profile_range;
/* The held state is linear in the set-point between these. */
static const REAL controller_knots[CONTROLLER_KNOTS] = $knots;

/* Return the present set-point for the index 0, and otherwise one from the preview. */
static REAL controller_set_point_ahead(const controller_inputs *inputs, int32_t index)
{
    if ((index == 0) || (inputs->preview == NULL)) {
        return inputs->set_point;
    }
    return inputs->preview[index - 1];
}

/* Return whether every set-point is in the range for which the controller was designed. */
static bool controller_serves(const controller_inputs *inputs)
{
    const REAL *range = controller_profile_range;
    bool serves = true;

    if (inputs->preview == NULL) {
        range = controller_set_point_range;
    }
    for (int32_t i = 0; i <= CONTROLLER_PREVIEW; i++) {
        const REAL set_point = controller_set_point_ahead(inputs, i);
        serves = serves && (set_point >= range[0]);
        serves = serves && (set_point <= range[1]);
    }
    return serves;
}

/* Give the part of each set-point's deviation that lies between each pair of knots. */
static void controller_ramps(const controller_inputs *inputs, REAL *ramps)
{
    for (int32_t i = 0; i <= CONTROLLER_PREVIEW; i++) {
        const REAL set_point = controller_set_point_ahead(inputs, i);
        for (int32_t j = 0; j < CONTROLLER_KNOTS - 1; j++) {
            const REAL from = controller_knots[j];
            const REAL to = controller_knots[j + 1];
            ramps[i * (CONTROLLER_KNOTS - 1) + j] =
                controller_clip(set_point, from, to)
                - controller_clip(controller_target_set_point, from, to);
        }
    }
}

//end
/* Predict the state from the deviations of the last amplitudes, and correct it by the readings. */
static void controller_estimate(const controller_state *state, const REAL *deviations,
                                const REAL *readings, REAL *estimate)
{
    const REAL(*gain)[CONTROLLER_PROBES] = controller_first_gain;
    REAL residuals[CONTROLLER_PROBES];

    controller_fill(estimate, 0.0f, CONTROLLER_ORDER);
    if (state->has_started) {
        gain = controller_gain;
        for (int32_t i = 0; i < CONTROLLER_ORDER; i++) {
            estimate[i] = controller_dot(controller_F[i], state->memory, CONTROLLER_ORDER)
                          + controller_dot(controller_H[i], deviations, CONTROLLER_ACTUATORS);
        }
    }
    for (int32_t i = 0; i < CONTROLLER_PROBES; i++) {
        const REAL deviation = readings[i] - controller_target_readings[i];
        residuals[i] = deviation - controller_dot(controller_C[i], estimate, CONTROLLER_ORDER);
    }
    for (int32_t i = 0; i < CONTROLLER_ORDER; i++) {
        estimate[i] += controller_dot(gain[i], residuals, CONTROLLER_PROBES);
    }
}

/* Leave the new amplitudes in state->asked. After an overflow, refuse and change nothing. */
static int32_t controller_respond(controller_state *state, const controller_inputs *inputs)
{
    const REAL *last = controller_rest;
    REAL signals[CONTROLLER_SIGNALS]; /* The estimate, the last amplitudes and the set-points. */
    REAL *const deviations = &signals[CONTROLLER_ORDER];
    REAL iterate[CONTROLLER_ROWS];
    REAL plan[CONTROLLER_UNKNOWNS];
    REAL amplitudes[CONTROLLER_ACTUATORS];

//if header
    if (state->has_started || (inputs->applied != NULL)) {
        last = controller_acted(state, inputs);
    }
//else
    if (state->has_started) {
        last = state->asked;
    }
//end
    for (int32_t i = 0; i < CONTROLLER_ACTUATORS; i++) {
        deviations[i] = last[i] - controller_holding[i];
    }
    controller_estimate(state, deviations, inputs->readings, signals);
//if set_point
    controller_ramps(inputs, &signals[CONTROLLER_ORDER + CONTROLLER_ACTUATORS]);
//end
    controller_copy(iterate, state->iterate, CONTROLLER_ROWS);
    const bool is_broken = controller_solve(signals, iterate, plan);
    for (int32_t i = 0; i < CONTROLLER_ACTUATORS; i++) {
        amplitudes[i] = controller_holding[i] + controller_units[i] * plan[i];
    }
    const bool is_finite = controller_are_finite(amplitudes, CONTROLLER_ACTUATORS)
                           && controller_are_finite(signals, CONTROLLER_SIGNALS)
                           && controller_are_finite(iterate, CONTROLLER_ROWS);
    if (!is_finite) {
        return CONTROLLER_REFUSED;
    }
    const bool keeps_limits = controller_keep_limits(last, amplitudes);

    controller_copy(state->memory, signals, CONTROLLER_ORDER);
    controller_copy(state->iterate, iterate, CONTROLLER_ROWS);
    controller_copy(state->asked, amplitudes, CONTROLLER_ACTUATORS);
    if (is_broken || !keeps_limits) {
        return CONTROLLER_EXCEEDS_LIMITS;
    }
    return CONTROLLER_OK;
}
