/* ---- The limits on the amplitudes, which are kept exactly. ---- */

static const REAL controller_lower[CONTROLLER_ACTUATORS] = $lower;
static const REAL controller_upper[CONTROLLER_ACTUATORS] = $upper;
/* The most by which each amplitude may change in a period, and the greatest sum of them all. */
static const REAL controller_step_limit[CONTROLLER_ACTUATORS] = $step_limit;
static const REAL controller_total_limit = $total_limit;

/* Lower the amplitudes, but not below the `least`, until their sum is below the total limit by
 * more than its own round-off. Return whether that is possible.
 */
static bool controller_keep_total(const REAL *least, REAL *amplitudes)
{
    REAL rooms[CONTROLLER_ACTUATORS];
    REAL room = 0.0f;
    REAL sum = 0.0f;
    REAL size = 0.0f;

    for (int32_t i = 0; i < CONTROLLER_ACTUATORS; i++) {
        sum += amplitudes[i];
        size += controller_abs(amplitudes[i]);
    }
    const REAL margin = (REAL)CONTROLLER_ACTUATORS * REAL_EPSILON * size;
    const REAL excess = sum - controller_total_limit + margin;
    if (excess <= 0.0f) {
        return true;
    }
    for (int32_t i = 0; i < CONTROLLER_ACTUATORS; i++) {
        rooms[i] = controller_clip(amplitudes[i] - least[i], 0.0f, excess);
        room += rooms[i];
    }
    if (room > 0.0f) {
        const REAL share = controller_clip(excess, 0.0f, room) / room;
        for (int32_t i = 0; i < CONTROLLER_ACTUATORS; i++) {
            amplitudes[i] = controller_clip(amplitudes[i] - share * rooms[i], least[i], REAL_MAX);
        }
    }
    return excess <= room + 2.0f * margin;
}

/* Move the amplitudes within the limits. Return false if those conflict, as they can if the `last`
 * amplitudes broke them. The bounds then come first, the step second, and the total last.
 */
static bool controller_keep_limits(const REAL *last, REAL *amplitudes)
{
    REAL least[CONTROLLER_ACTUATORS];
    bool keeps_steps = true;

    for (int32_t i = 0; i < CONTROLLER_ACTUATORS; i++) {
        const REAL step = controller_step_limit[i] * (1.0f - REAL_EPSILON)
                          - REAL_EPSILON * controller_abs(last[i]);
        const REAL most = controller_clip(last[i] + step, controller_lower[i], controller_upper[i]);
        least[i] = controller_clip(last[i] - step, controller_lower[i], controller_upper[i]);
        keeps_steps = keeps_steps && (least[i] <= last[i] + step) && (most >= last[i] - step);
        amplitudes[i] = controller_clip(amplitudes[i], least[i], most);
    }
    const bool keeps_total = controller_keep_total(least, amplitudes);
    return keeps_steps && keeps_total;
}
