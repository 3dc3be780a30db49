/* ---- The handover from manual control, which makes no bump. ---- */

#define CONTROLLER_HANDOVER_STEPS $HANDOVER_STEPS

/* Return whether these amplitudes keep the limits, if they are held. */
static bool controller_allows(const REAL *amplitudes)
{
    bool allows = true;
    for (int32_t i = 0; i < CONTROLLER_ACTUATORS; i++) {
        const REAL amplitude = amplitudes[i];
        allows = allows && (amplitude >= controller_lower[i]) && (amplitude <= controller_upper[i]);
    }
//if predictive
    REAL sum = 0.0f;
    for (int32_t i = 0; i < CONTROLLER_ACTUATORS; i++) {
        sum += amplitudes[i];
    }
    allows = allows && (sum <= controller_total_limit);
//end
    return allows;
}

/* Return whether the amplitudes are being held, whatever the controller returns. Those of a weak
 * or a slow actuator change, and need no handover. Nor do those that are all on their bounds.
 */
static bool controller_is_manual(const controller_state *state, const REAL *applied)
{
    bool are_held = true;
    bool are_overridden = false;
    bool are_between = false;
    for (int32_t i = 0; i < CONTROLLER_ACTUATORS; i++) {
        const bool is_above = applied[i] > controller_lower[i];
        const bool is_below = applied[i] < controller_upper[i];
        are_held = are_held && (applied[i] == state->acted[i]);
        are_overridden = are_overridden || (applied[i] != state->returned[i]);
        are_between = are_between || (is_above && is_below);
    }
    return (are_held || !state->has_started) && are_overridden && are_between;
}

/* Return the number of steps in which the amplitudes are to reach the law's. */
static int32_t controller_steps_left(const controller_state *state, const REAL *applied)
{
    if (applied == NULL) {
        return state->handover;
    }
    if (!controller_allows(applied)) {
        return 0;
    }
    if (controller_is_manual(state, applied)) {
        return CONTROLLER_HANDOVER_STEPS;
    }
    return state->handover;
}

/* Set state->returned. A step from one allowed set of amplitudes to another keeps the limits. */
static void controller_hand_over(controller_state *state, const controller_inputs *inputs)
{
    const int32_t left = controller_steps_left(state, inputs->applied);

    controller_copy(state->acted, controller_acted(state, inputs), CONTROLLER_ACTUATORS);
    if (left <= 1) {
        controller_copy(state->returned, state->asked, CONTROLLER_ACTUATORS);
        state->handover = 0;
        return;
    }
    for (int32_t i = 0; i < CONTROLLER_ACTUATORS; i++) {
        state->returned[i] = state->acted[i] + (state->asked[i] - state->acted[i]) / (REAL)left;
    }
    state->handover = left - 1;
}
