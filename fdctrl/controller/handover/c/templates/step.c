/* ---- One step: the checks, and then the law. ---- */

//if valid
static const REAL controller_valid_lower[CONTROLLER_PROBES] = $valid_lower;
static const REAL controller_valid_upper[CONTROLLER_PROBES] = $valid_upper;

/* Return the index of the first finite reading that is outside its valid range, or -1. */
static int32_t controller_invalid_probe(const REAL *readings)
{
    for (int32_t i = 0; i < CONTROLLER_PROBES; i++) {
        const bool is_low = readings[i] < controller_valid_lower[i];
        const bool is_high = readings[i] > controller_valid_upper[i];
        if (controller_is_finite(readings[i]) && (is_low || is_high)) {
            return i;
        }
    }
    return -1;
}

//end
static void controller_clear(controller_state *state)
{
    state->has_started = false;
    controller_fill(state->memory, 0.0f, CONTROLLER_ORDER);
    controller_fill(state->asked, 0.0f, CONTROLLER_ACTUATORS);
//if header
    for (int32_t i = 0; i < CONTROLLER_ACTUATORS; i++) {
        state->returned[i] = controller_clip(0.0f, controller_lower[i], controller_upper[i]);
        state->acted[i] = state->returned[i];
    }
    state->handover = 0;
//end
//if linear
    state->step = 0u;
//end
//if predictive
    controller_fill(state->iterate, 0.0f, CONTROLLER_ROWS);
//end
//if monitor
    controller_fill(state->monitor_estimate, 0.0f, CONTROLLER_MONITOR_ORDER);
    for (int32_t i = 0; i < CONTROLLER_PROBES; i++) {
        state->histories[i].residual = 0.0f;
        state->histories[i].reading = 0.0f;
        state->histories[i].change = 0.0f;
        state->histories[i].anchor = 0.0f;
        state->histories[i].room = 0.0f;
        state->histories[i].count = 0;
        state->histories[i].was_sudden = false;
    }
    state->newness = 0.0f;
    state->has_settled = false;
    state->has_fault = false;
    state->faulty_probe = 0;
//end
}

//if monitor
static int32_t controller_fail(controller_state *state, int32_t probe, REAL *amplitudes)
{
    state->has_fault = true;
    state->faulty_probe = probe;
    controller_copy(amplitudes, controller_safe, CONTROLLER_ACTUATORS);
    return CONTROLLER_FAULT;
}

static int32_t controller_largest_probe(const REAL *readings)
{
    int32_t largest = 0;
    for (int32_t i = 1; i < CONTROLLER_PROBES; i++) {
        if (controller_abs(readings[i]) > controller_abs(readings[largest])) {
            largest = i;
        }
    }
    return largest;
}

//end
static int32_t controller_advance(controller_state *state, const controller_inputs *inputs,
                                  REAL *amplitudes)
{
//if monitor
    if (state->has_fault) {
        return controller_fail(state, state->faulty_probe, amplitudes);
    }
//end
//if header
    if (!controller_are_finite(controller_acted(state, inputs), CONTROLLER_ACTUATORS)) {
        return CONTROLLER_REFUSED;
    }
//end
//if set_point
    if (!controller_serves(inputs)) {
        return CONTROLLER_REFUSED;
    }
//end
//if monitor
//if valid
    const int32_t invalid = controller_invalid_probe(inputs->readings);
    if (invalid >= 0) {
        return controller_fail(state, invalid, amplitudes);
    }
//end

    REAL sound[CONTROLLER_PROBES];
//if header
    const REAL *const acted = controller_acted(state, inputs);
//else
    const REAL *const acted = state->asked;
//end
    const int32_t failed = controller_inspect(state, inputs->readings, acted, sound);
    if (failed >= 0) {
        return controller_fail(state, failed, amplitudes);
    }
    controller_inputs inspected = *inputs;
    inspected.readings = sound;
    const int32_t result = controller_respond(state, &inspected);
    if (result == CONTROLLER_REFUSED) {
        return controller_fail(state, controller_largest_probe(sound), amplitudes);
    }
//else
    if (!controller_are_finite(inputs->readings, CONTROLLER_PROBES)) {
        return CONTROLLER_REFUSED;
    }
//if valid
    if (controller_invalid_probe(inputs->readings) >= 0) {
        return CONTROLLER_REFUSED;
    }
//end
    const int32_t result = controller_respond(state, inputs);
    if (result == CONTROLLER_REFUSED) {
        return result;
    }
//end

//if header
    controller_hand_over(state, inputs);
    controller_copy(amplitudes, state->returned, CONTROLLER_ACTUATORS);
//else
    controller_copy(amplitudes, state->asked, CONTROLLER_ACTUATORS);
//end
    state->has_started = true;
    return result;
}
