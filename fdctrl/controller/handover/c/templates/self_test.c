/* ---- The self-test. ---- */

#define CONTROLLER_TABLES $TABLES
#define CONTROLLER_CHECKSUM ${CHECKSUM}u
#define CONTROLLER_RECORDS $RECORDS

static const struct {
    const void *start;
    uint32_t size;
} controller_tables[CONTROLLER_TABLES] = $tables;

/* Each record is a step that is repeated so many times, with what its last repetition must give. */
static const int32_t controller_test_repeats[CONTROLLER_RECORDS] = $test_repeats;
static const REAL controller_test_readings[CONTROLLER_RECORDS][CONTROLLER_PROBES] = $test_readings;
//if set_point
static const REAL controller_test_set_points[CONTROLLER_RECORDS] = $test_set_points;
//end
static const int32_t controller_test_results[CONTROLLER_RECORDS] = $test_results;
static const REAL controller_test_amplitudes[CONTROLLER_RECORDS][CONTROLLER_ACTUATORS] = $test_amplitudes;
/* These leave room for round-off, which depends on the compiler and the processor. */
static const REAL controller_test_tolerances[CONTROLLER_ACTUATORS] = $test_tolerances;

/* A change of any one byte changes this sum. All bytes of a number have the same odd weight, so
 * the processor's byte order does not matter.
 */
static uint32_t controller_checksum(void)
{
    uint32_t sum = 0u;
    for (int32_t i = 0; i < CONTROLLER_TABLES; i++) {
        const volatile uint8_t *const bytes = (const volatile uint8_t *)controller_tables[i].start;
        for (uint32_t offset = 0u; offset < controller_tables[i].size; offset++) {
            const uint32_t byte = bytes[offset];
            sum += byte * byte * byte * (offset | 7u);
        }
    }
    return sum;
}

static bool controller_passes(controller_state *state, int32_t record)
{
    controller_inputs inputs;
    REAL amplitudes[CONTROLLER_ACTUATORS];
    int32_t result = CONTROLLER_OK;

    inputs.readings = controller_test_readings[record];
//if set_point
    inputs.set_point = controller_test_set_points[record];
    inputs.preview = NULL;
//end
//if header
    inputs.applied = NULL;
    if (record == $TOLD_RECORD) {
        inputs.applied = controller_test_amplitudes[0]; /* As if they had been held by hand. */
    }
//end
    controller_fill(amplitudes, 0.0f, CONTROLLER_ACTUATORS);
    for (int32_t i = 0; i < controller_test_repeats[record]; i++) {
        result = controller_advance(state, &inputs, amplitudes);
    }
    bool passes = (result == controller_test_results[record]);
    for (int32_t i = 0; i < CONTROLLER_ACTUATORS; i++) {
        const REAL error = controller_abs(amplitudes[i] - controller_test_amplitudes[record][i]);
        passes = passes && (error <= controller_test_tolerances[i]);
    }
    return passes;
}

int32_t controller_self_test(void)
{
    controller_state state;

    if (controller_checksum() != CONTROLLER_CHECKSUM) {
        return -1;
    }
    controller_clear(&state);
//if linear
    state.step = ${FIRST_TEST_STEP}u; /* The records cover the end of any schedule. */
//end
    for (int32_t record = 0; record < CONTROLLER_RECORDS; record++) {
        if (!controller_passes(&state, record)) {
            return record + 1;
        }
    }
    return 0;
}
