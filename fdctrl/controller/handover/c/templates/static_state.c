/* ---- The interface, for one static state. As zeros, that is ready without a reset. ---- */

static controller_state controller_own_state;

void controller_reset(void)
{
    controller_clear(&controller_own_state);
}

$step_signature
{
//if set_point
    const controller_inputs inputs = {readings, set_point, preview};
//else
    const controller_inputs inputs = {readings};
//end
    return (int)controller_advance(&controller_own_state, &inputs, amplitudes);
}
//if monitor

int32_t controller_faulty_probe(void)
{
    if (controller_own_state.has_fault) {
        return controller_own_state.faulty_probe;
    }
    return -1;
}
//end
