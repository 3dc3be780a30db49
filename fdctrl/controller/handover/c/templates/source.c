/* A controller written by fdctrl. It is C99, allocates nothing, and needs no library.
 * Do not compile it with -ffast-math, which removes its tests for values that are not finite.
 *
$description
 */
//if header
#include "$header_name"

//end
#include <float.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

//if refuses_fast_math
#if defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__
#error "Compile this file without -ffast-math and -ffinite-math-only."
#endif

//end
//if not header
//include interface.h

//end
const REAL controller_period = $period;
const char *const controller_probes[CONTROLLER_PROBES] = $probes;
const char *const controller_actuators[CONTROLLER_ACTUATORS] = $actuators;

/* What the caller gives to a step. */
typedef struct {
    const REAL *readings;
//if set_point
    REAL set_point;
    const REAL *preview;
//end
//if header
    const REAL *applied;
//end
} controller_inputs;
//if header

/* Return the amplitudes of the period that has just ended. */
static const REAL *controller_acted(const controller_state *state, const controller_inputs *inputs)
{
    if (inputs->applied != NULL) {
        return inputs->applied;
    }
    return state->returned;
}
//end

//include arithmetic.c

//if linear
//include linear.c
//end
//if predictive
//include programme.c

//include limits.c

//include predictive.c
//end

//if monitor
//include monitor.c

//end
//if header
//include handover.c

//end
//include step.c

//if header
//include owned_state.c
//else
//include static_state.c
//end
//if self_test

//include self_test.c
//end
