#define CONTROLLER_PROBES $PROBES
#define CONTROLLER_ACTUATORS $ACTUATORS
#define CONTROLLER_ORDER $ORDER
//if predictive
#define CONTROLLER_ROWS $ROWS /* The number of constraints on the plan. */
//end
//if set_point
#define CONTROLLER_PREVIEW $PREVIEW
//end
//if monitor
#define CONTROLLER_MONITOR_ORDER $MONITOR_ORDER
//end

/* The results of a step. */
#define CONTROLLER_OK 0
#define CONTROLLER_REFUSED 1 /* An input is invalid. The state and the amplitudes are unchanged. */
//if monitor
#define CONTROLLER_FAULT 2 /* A probe has failed. The amplitudes are the safe ones until a reset. */
//end
//if predictive
#define CONTROLLER_EXCEEDS_LIMITS 3 /* A limit cannot be kept. The amplitudes are the best ones. */
//end

//if monitor
/* What the fault monitor remembers of one probe. Its values are deviations from the target's. */
typedef struct {
    REAL residual; /* The last residual that was accepted. */
    REAL reading;  /* The last reading. */
    REAL change;   /* How it differed from the one before. */
    REAL anchor;   /* The prediction when the reading last changed. */
    REAL room;     /* How far the prediction may move from there, if the reading does not. */
    int32_t count; /* For how many steps in a row the probe has been suspect. */
    bool was_sudden;
} controller_history;

//end
/* All that the controller remembers. Only the functions below may change it. */
typedef struct {
    bool has_started;
    REAL memory[CONTROLLER_ORDER];
    REAL asked[CONTROLLER_ACTUATORS]; /* The law's last amplitudes. */
//if header
    REAL returned[CONTROLLER_ACTUATORS]; /* These differ from them only during a handover. */
    REAL acted[CONTROLLER_ACTUATORS];    /* The amplitudes of the period before. */
    int32_t handover;                    /* The number of steps of the handover that are left. */
//end
//if linear
    uint32_t step; /* It stops at the end of the schedule. */
//end
//if predictive
    REAL iterate[CONTROLLER_ROWS]; /* The solver starts from here in the next step. */
//end
//if monitor
    REAL monitor_estimate[CONTROLLER_MONITOR_ORDER];
    controller_history histories[CONTROLLER_PROBES];
    REAL newness; /* The share of the extra room at the start that is left. */
    bool has_settled;
    bool has_fault;
    int32_t faulty_probe;
//end
} controller_state;

extern const REAL controller_period;
extern const char *const controller_probes[CONTROLLER_PROBES]; /* The names are in UTF-8. */
extern const char *const controller_actuators[CONTROLLER_ACTUATORS];
//if set_point
extern const REAL controller_preview_times[CONTROLLER_PREVIEW]; /* They are counted from now. */
//end

/* Start again at t = 0. */
//if header
void controller_reset(controller_state *state);
//else
void controller_reset(void);
//end

/* Call this once in each period, and hold the amplitudes until the next call.
 *
//if set_point
 * `preview` has the set-points at the controller_preview_times, or is null if none are known.
 * A set-point outside the range for which the controller was designed is invalid.
//end
//if header
 * `applied` has the amplitudes that really acted in the last period, or is null if those were the
 * controller's own. It may be the same array as `amplitudes`. Amplitudes that were held by hand
 * are left gradually.
//end
//if monitor
 * A single wild reading is skipped, even if it is not finite. A finite reading outside its valid
 * range is a fault, and so is one that the model cannot explain for long.
//else
 * A reading is invalid if it is not finite, is outside its valid range, or causes an overflow.
//end
 */
$step_signature;
//if monitor

/* Return the index of the probe that has failed, or -1 if none has. */
//if header
int32_t controller_faulty_probe(const controller_state *state);
//else
int32_t controller_faulty_probe(void);
//end
//end
//if self_test

/* Check the tables, and take some recorded steps on a state of its own. Return 0 if all is well,
 * -1 if a table is damaged, and otherwise the number of the first record that differs, from 1.
 */
int32_t controller_self_test(void);
//end
