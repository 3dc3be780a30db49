/* ---- Arithmetic. In the tables, REAL_MAX stands for a limit that is missing. ---- */

static bool controller_is_finite(REAL value)
{
    return (value >= -REAL_MAX) && (value <= REAL_MAX);
}

static bool controller_are_finite(const REAL *values, int32_t size)
{
    for (int32_t i = 0; i < size; i++) {
        if (!controller_is_finite(values[i])) {
            return false;
        }
    }
    return true;
}

//if monitor or predictive or self_test
static REAL controller_abs(REAL value)
{
    if (value < 0.0f) {
        return -value;
    }
    return value;
}

//end
static REAL controller_clip(REAL value, REAL lower, REAL upper)
{
    if (value < lower) {
        return lower;
    }
    if (value > upper) {
        return upper;
    }
    return value;
}

static REAL controller_dot(const REAL *row, const REAL *vector, int32_t size)
{
    REAL sum = 0.0f;
    for (int32_t i = 0; i < size; i++) {
        sum += row[i] * vector[i];
    }
    return sum;
}

static void controller_copy(REAL *to, const REAL *from, int32_t size)
{
    for (int32_t i = 0; i < size; i++) {
        to[i] = from[i];
    }
}

static void controller_fill(REAL *to, REAL value, int32_t size)
{
    for (int32_t i = 0; i < size; i++) {
        to[i] = value;
    }
}
