/* ---- The interface, for a state that the caller owns. ---- */

void controller_reset(controller_state *state)
{
    controller_clear(state);
}

$step_signature
{
//if set_point
    const controller_inputs inputs = {readings, set_point, preview, applied};
//else
    const controller_inputs inputs = {readings, applied};
//end
    return controller_advance(state, &inputs, amplitudes);
}
//if monitor

int32_t controller_faulty_probe(const controller_state *state)
{
    if (state->has_fault) {
        return state->faulty_probe;
    }
    return -1;
}
//end
