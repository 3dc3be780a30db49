/* Runs an exported controller on QEMU's board mps2-an386, which has a Cortex-M4 with an FPU.
 *
 * The host's standard input and output are reached by semihosting. The program first sends a
 * `summary`. Then it answers each `request` with a `reply`, until the input ends.
 * The compiler's option -include supplies the controller's header.
 */
#include <stdint.h>

#define COPROCESSOR_ACCESS (*(volatile uint32_t *)0xE000ED88u)
#define TIMER ((volatile uint32_t *)0x40000000u) /* Its control, its value and its reload value. */
#define STACK_TOP ((uint32_t *)0x20100000u)
#define STACK_WORDS 4096
#define PAINT 0xA5C3F00Du
#define GAUGE_ROUNDS 500000u /* The loop that gauges the timer has two instructions in a round. */

enum { SYS_OPEN = 1, SYS_WRITE = 5, SYS_READ = 6, SYS_EXIT = 0x18 };
enum { READ_MODE = 1, WRITE_MODE = 5, NORMAL_EXIT = 0x20026 };

struct summary {
    int32_t self_test;
    uint32_t state_bytes;
    uint32_t actuators;
    uint32_t ticks_per_million;
};

struct request {
    float readings[CONTROLLER_PROBES];
#ifdef CONTROLLER_PREVIEW
    float set_point;
    float preview[CONTROLLER_PREVIEW];
#endif
};

struct reply {
    int32_t result;
    uint32_t ticks;
    uint32_t stack_bytes;
    float amplitudes[CONTROLLER_ACTUATORS];
};

static uint32_t call_host(uint32_t operation, const void *argument)
{
    register uint32_t result __asm__("r0") = operation;
    register const void *block __asm__("r1") = argument;
    __asm__ volatile("bkpt 0xAB" : "+r"(result) : "r"(block) : "memory");
    return result;
}

static uint32_t open_console(uint32_t mode)
{
    const uint32_t block[3] = {(uint32_t)":tt", mode, 3};
    return call_host(SYS_OPEN, block);
}

/* Read or write all the bytes. Return 0 if the stream ends first. */
static int32_t transfer(uint32_t operation, uint32_t stream, void *data, uint32_t size)
{
    uint32_t left = size;
    while (left > 0) {
        const uint32_t block[3] = {stream, (uint32_t)data + size - left, left};
        const uint32_t still_left = call_host(operation, block);
        if (still_left >= left) {
            return 0;
        }
        left = still_left;
    }
    return 1;
}

static uint32_t ticks_per_million_instructions(void)
{
    uint32_t rounds = GAUGE_ROUNDS;
    const uint32_t start = TIMER[1];
    __asm__ volatile("1: subs %0, %0, #1\n bne 1b" : "+r"(rounds) : : "cc");
    return start - TIMER[1];
}

/* Take one step. The stack is painted first, so that the depth to which it is used shows. */
static void take_step(controller_state *state, const struct request *request, struct reply *reply)
{
    volatile uint32_t *top;
    __asm__ volatile("mov %0, sp" : "=r"(top));
    for (int32_t depth = 1; depth <= STACK_WORDS; depth++) {
        top[-depth] = PAINT;
    }
    const uint32_t start = TIMER[1];
#ifdef CONTROLLER_PREVIEW
    reply->result = controller_step(state, request->readings, request->set_point, request->preview,
                                    0, reply->amplitudes);
#else
    reply->result = controller_step(state, request->readings, 0, reply->amplitudes);
#endif
    reply->ticks = start - TIMER[1];
    int32_t used = STACK_WORDS;
    while (used > 0 && top[-used] == PAINT) {
        used--;
    }
    reply->stack_bytes = 4u * (uint32_t)used;
}

static __attribute__((noinline)) void serve(void)
{
    const uint32_t input = open_console(READ_MODE);
    const uint32_t output = open_console(WRITE_MODE);
    controller_state state;
    struct summary summary;
    struct request request;
    struct reply reply;

    summary.self_test = controller_self_test();
    summary.state_bytes = sizeof state;
    summary.actuators = CONTROLLER_ACTUATORS;
    summary.ticks_per_million = ticks_per_million_instructions();
    transfer(SYS_WRITE, output, &summary, sizeof summary);
    controller_reset(&state);
    while (transfer(SYS_READ, input, &request, sizeof request)) {
        take_step(&state, &request, &reply);
        transfer(SYS_WRITE, output, &reply, sizeof reply);
    }
}

void start(void)
{
    COPROCESSOR_ACCESS |= 0xFu << 20; /* This turns the FPU on. */
    __asm__ volatile("dsb\n isb");
    TIMER[2] = UINT32_MAX;
    TIMER[1] = UINT32_MAX;
    TIMER[0] = 1;
    serve();
    call_host(SYS_EXIT, (const void *)NORMAL_EXIT);
}

__attribute__((section(".vectors"), used)) static const void *const vectors[] = {STACK_TOP, start};
