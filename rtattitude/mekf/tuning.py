"""Every tuning constant of the filter. The type gives the unit, and the comment the source.

Derived    follows from a probability or from the arithmetic, as stated.
Typical    is what data sheets and ordinary hardware show. The config can overrule the priors.
Chosen     is a judgement, for the reason given.
"""

import math
from typing import Annotated

Nanoseconds = Annotated[int, "ns"]
Seconds = Annotated[float, "s"]
Radians = Annotated[float, "rad"]
RadiansPerSecond = Annotated[float, "rad/s"]
Metres = Annotated[float, "m"]
MetresPerSecond = Annotated[float, "m/s"]
MetresPerSecond2 = Annotated[float, "m/s²"]
Celsius = Annotated[float, "°C"]
Nanotesla = Annotated[float, "nT"]
Pixels = Annotated[float, "px"]
Sigmas = Annotated[float, "standard deviations"]
Chi2 = Annotated[float, "χ²"]
Ratio = Annotated[float, "1"]
Count = Annotated[int, "1"]

_MS, _S = 10**6, 10**9

# --- Priors and process noise, where the config gives none ---------------------------------------
SCALE_PRIOR: Ratio = 3e-3  # Typical: a MEMS gyro's scale tolerance
ALIGNMENT_PRIOR: Radians = math.radians(0.5)  # Typical: a unit bolted on by eye
TIME_OFFSET_PRIOR: Seconds = 0.03  # Typical: a USB camera that is stamped on arrival
DRIFT_TIME: Seconds = 600.0  # Typical: the offset's prior over this is the drift's, 50 ppm
K2_PER_TANGENT: Ratio = 0.03  # Typical: of the half field; 1.5 px at the edge of 1,024 across 11°
MOST_K2_PRIOR: Ratio = 0.01  # Typical: a wide machine-vision lens
CENTRE_PRIOR: Ratio = 0.02  # Typical: of the half width; a sensor that is 0.05 mm off the axis
THERMAL_PRIOR: Annotated[float, "1/°C"] = 0.1  # Typical: of the switch-on bias, in data sheets
LOOSE_MOUNT_PRIOR: Radians = math.radians(1.0)  # Typical: a mount measured with a ruler
UNKNOWN_RATE: RadiansPerSecond = math.radians(5.0)  # Typical: above a gondola's fastest scan
FOCAL_WALK_IN_AN_HOUR: Ratio = 60e-6  # Typical: an aluminium barrel over 3 K
TIME_OFFSET_WALK_IN_AN_HOUR: Seconds = 3e-4  # Typical: a clock disciplined by NTP
DRIFT_WALK_IN_AN_HOUR: Ratio = 0.02  # Typical: of its prior; a crystal over 2 K
SCALE_MEMORY: Seconds = 1e5  # Chosen: S and the bias per degree walk by their tolerances in a day
BIAS_WALK_PER_ARW: Annotated[float, "1/h"] = 25.0  # Typical: of fibre-optic and MEMS data sheets
BIAS_WALK_IN_AN_HOUR: Ratio = 0.05  # Typical: or this share of the switch-on bias, if that is more
TOLERANCE_PER_ARW: Annotated[float, "√h/°"] = 0.02  # Typical: 240 ppm for fibre, 0.3 % for MEMS
LEAST_TOLERANCE: Ratio = 50e-6  # Typical: a navigation-grade unit
MOST_TOLERANCE: Ratio = 0.01  # Typical: a consumer MEMS unit
NONLINEAR_SHARE: Ratio = 0.1  # Typical: of the tolerance, what S can't describe
# How far each may move, with temperature, while the service is off.
MOUNT_WHILE_OFF: Radians = 1e-4  # Typical: 4 K across an aluminium bracket
FOCAL_WHILE_OFF: Ratio = 3e-4  # Typical: an aluminium barrel over 13 K
K1_WHILE_OFF: Ratio = 1e-4  # Chosen: 0.05 px at the edge of 1,024
DRIFT_WHILE_OFF: Ratio = 0.1  # Typical: of its prior; a crystal over 10 K
TIME_OFFSET_WHILE_OFF: Seconds = 5e-4  # Typical: a clock disciplined by NTP
SETTLED_FIXES: Count = 5  # Chosen: fewer since a reset are not worth a checkpoint
RESTORED_NOISE_FRAMES: Count = 10  # Chosen: so that a change of focus soon outweighs it

# --- The mixture prior of the first sensor's clock -----------------------------------------------
# Chosen: half of all rigs share a clock. Each slab is a share of the prior, and a probability.
OFFSET_SLABS: tuple[tuple[Ratio, Ratio], ...] = ((0.04, 0.07), (0.2, 0.08), (1.0, 0.35))
OFFSET_SPIKE: Ratio = 0.5  # Derived: what the slabs leave
DRIFT_SPIKE: Ratio = 0.8  # Chosen: most clocks are shared or disciplined
RELUCTANCE: Count = 12  # Chosen: half an offset, or a noise, is applied once it is 94 % likely
AS_MADE_PROBABILITY: Ratio = 0.99  # Chosen: above it, the smoother takes the narrow prior for S

# --- Excitation: what counts as a change of rate, and not as the gyro's noise --------------------
EXCITATION_MEMORY: Seconds = 0.2  # Chosen: well under a gondola's pendulum period
EXCITATION_THRESHOLD: Sigmas = 7.0  # Derived: 5 sigma of the difference of two such means
EXCITATION_HOLD: Seconds = 1.5  # Derived: over 7 memories, in which the mean settles
RATE_HALF_WINDOW: Nanoseconds = 40 * _MS  # Chosen: at most; those of frames at 10 Hz don't overlap
LEAST_RATE_HALF_WINDOW: Nanoseconds = 10 * _MS  # Chosen: a few samples of a usual gyro
CLEAR_RATE_CHANGE: Sigmas = 5.0  # Derived: by chance, once in two million
SUSTAINED_RATE_CHANGE: Sigmas = 2.0  # Derived: 4 sigma or more of the running mean below
RATE_CHANGE_WEIGHT: Ratio = 0.4  # Chosen: a running mean of about four fixes
ESTABLISHED_OFFSET: Sigmas = 3.0  # Chosen: short of it, the estimate still wanders widely
MOST_TIME_OFFSET: Nanoseconds = 250 * _MS  # Chosen: that the gyro bridges from a stamp
LONGEST_HALF_EXPOSURE: Nanoseconds = 2500 * _MS  # Derived: half the default `max_latency_s`

# --- The noise that a fix's rows share, and its bank of candidates -------------------------------
USUAL_JITTER: Seconds = 2.5e-3  # Typical: a stamp that is taken by a busy computer
USUAL_SEEING: Radians = math.radians(2.5 / 3600)  # Typical: a small lens on the ground
USUAL_UNSTATED_NOISE: Ratio = 1.0  # Chosen: of a stated sigma, what a tracker leaves out
LIKELY_UNSTATED_NOISE: Ratio = 10.0  # Chosen: of that; a stated sigma may be a brochure's
LEAST_CANDIDATE: Ratio = 0.0125  # Chosen: of the usual size; less is lost in any camera's noise
CANDIDATE_STEP: Ratio = 1.26  # Derived: the nearest candidate is then within 12 %
CANDIDATES: Count = 35  # Chosen: zero, then up to 20 times the usual size, and last a fault
FAULT_CANDIDATE: Ratio = 60.0  # Chosen: of the usual size; so noise of over about 33 is a fault
NO_NOISE_SPIKE: Ratio = 0.5  # Chosen: the prior probability of each being zero
GIVEN_NOISE_TRUST: Ratio = 0.9  # Chosen: that a starting value is right within a factor of 2
NOISE_JUMP: Ratio = 1e-5  # Chosen: the probability, at each fix, of a wholly new size
NOISE_CREEP: Ratio = 3e-5  # Chosen: and of a step to the next; a memory of some 500 fixes
PAIR_INDEPENDENCE: Ratio = 2 / 3  # Derived: 1 / (1 + 2 ρ²), for differences that have ρ = -½
MOST_EVIDENCE: Ratio = 55.0  # Chosen: of one fix; a lone outlier can't outweigh `NOISE_JUMP`
CAUTION_TIME: Seconds = 10.0  # Chosen: while the other states settle, innovations show little
LEAST_CAUTION: Ratio = 0.1  # Chosen: the noise counts as known once that has fallen this far
EARLY_ALLOWANCE: Ratio = 5.0  # Chosen: a variance from ten skewed samples can be this much too low

# --- The innovation gate, and adaptation ---------------------------------------------------------
NIS_GATE: Chi2 = 42.0  # Derived: with 8 degrees of freedom, passed once in a million
TOLERATED_CHI2: Chi2 = 1.4  # Derived: per degree of freedom, about 2 sigma of its running mean
MOST_CHI2: Chi2 = 14.0  # Derived: the gate, over 3 degrees of freedom
TEMPERING_STEP: Ratio = 4.0  # Chosen: of the noise scale; twice what chance alone gives it
CHI2_WEIGHT: Ratio = 0.1  # Chosen: a running mean of about 20 fixes
NOISE_RESPONSE: Ratio = 0.3  # Chosen: the exponent; low enough that the loop doesn't ring
MOST_NOISE_SCALE: Ratio = 1e6  # Typical: from a fibre-optic gyro's variance to a poor MEMS one's
WANDER_MEMORY: Seconds = 8.0  # Chosen: a fraction of a thermostat's cycle
WANDER_RESPONSE: Ratio = 0.5  # Chosen: a bias that wanders clearly is followed within half a minute
TOLERATED_WANDER: Ratio = 1.4  # Derived: chance alone then raises the scale 25-fold once in 400
LEAST_WANDER_TIME: Seconds = 100.0  # Typical: in which a bias's walk outgrows the angle's
MOST_WANDER_SCALE: Ratio = 1e4  # Derived: that time is then a second
INNOVATION_MEAN_WEIGHT: Ratio = 0.15  # Chosen: a running mean of about 12 fixes
SUSPECT_BIAS_STEP: Sigmas = 1.8  # Chosen: from here it widens only the published covariance
SURE_BIAS_STEP: Sigmas = 3.5  # Derived: by chance, once in 2,000
MOST_HIDDEN_ERROR: Sigmas = 10.0  # Chosen: a larger one would have failed the gate
LEAST_FIX_INTERVAL: Seconds = 0.1  # Chosen: fixes closer than this say no more of the bias

# --- Resets and faults of the aiding sensors -----------------------------------------------------
LOST: Radians = 0.1  # Derived: here the small-angle approximation is 5 % wrong
MOST_DRIFT: RadiansPerSecond = math.radians(2.0)  # Typical: the worst MEMS gyro's bias
REJECTIONS_TO_RESET: Count = 3  # Derived: the fewest that can be seen to lie on a line
STRAIGHTNESS: Ratio = 0.2  # Chosen: how far from that line they may lie, for their size
DISPUTE: Nanoseconds = 60 * _S  # Chosen: a false lock seldom outlasts it
UNDONE_JUMP: Ratio = 0.1  # Chosen: a jump back that leaves less than this ends the dispute
UNVERIFIED_SLIP: Nanoseconds = 30 * _S  # Chosen: a shorter disagreement may be a false lock
NOISY_FIXES: Count = 5  # Chosen: after these, an exact copy of a fix is a fault
LEAST_NOISY_NIS: Chi2 = 1e-3  # Derived: real noise falls under it once in 100,000
ALONG_THE_MOTION: Ratio = 0.7  # Derived: the cosine of 45°
CURVED_MOUNT_STEP: Radians = 1e-3  # Derived: its square is 0.2″
LEAST_RATE_VARIANCE_KEPT: Ratio = 0.1  # Chosen: a fix gives the mean rate, not the present one

# --- Coarse sensors ------------------------------------------------------------------------------
COARSE_WINDOW: Nanoseconds = 500 * _MS  # Chosen: far under a pendulum's period, and cheap
COARSE_GAP: Nanoseconds = 10 * _S  # Chosen: after a longer silence, a sensor's windows start anew
COMPANION_AGE: Nanoseconds = 2500 * _MS  # Chosen: over two readings at 1 Hz; for a start
ENCODER_REACH: Nanoseconds = 100 * _MS  # Chosen: an angle is held this long; 0.2° in a fast slew
UNKNOWN_ATTITUDE: Radians = 1.0  # Derived: about the rms of a random rotation, on each axis
MOST_START_SIGMA: Radians = 0.5  # Derived: beyond it, a Gaussian says little of an angle
START_CONVERGED: Sigmas = 0.01  # Chosen: a step of the iterated update that ends it
COARSE_MOUNT_PRIOR: Radians = math.radians(0.25)  # Typical: a machined bracket, bolted on
JOINT_TILT_PRIOR: Radians = math.radians(0.1)  # Typical: a bearing's axis against a camera's
SURE_TURN: Sigmas = 4.0  # Chosen: of the attitude; a lesser turn may be the estimate's own wander
MOST_HELD_TURN: Radians = 0.03  # Chosen: a held Jacobian is then within 3 % of the true one
CURVATURE_WINDOWS: Ratio = 10.0  # Chosen: for which an error of linearisation stays the same
COARSE_PATH_MEMORY: Seconds = 20.0  # Typical: in which coarse fixes correct a MEMS gyro
HARD_IRON_PRIOR: Nanotesla = 1000.0  # Typical: a unit that is a metre from a gondola's steel
SOFT_IRON_PRIOR: Ratio = 0.02  # Typical: the same
MODEL_FIELD_ERROR: Nanotesla = 125.0  # Typical: WMM2025 states 137, 89 and 141 for its three axes
MODEL_FIELD_MEMORY: Seconds = 7200.0  # Typical: 100 km of crust at 15 m/s, and the daily variation
LOCAL_IRON_SHARE: Ratio = 0.3  # Chosen: of those priors; a room's uneven field passes for iron
LOCAL_FIELD_ERROR: Ratio = 0.03  # Typical: of a measured field, across BROAD's room
LOCAL_FIELD_MEMORY: Seconds = 3600.0  # Chosen: a rig is moved about a room now and then
HARD_IRON_WALK_IN_AN_HOUR: Nanotesla = 10.0  # Typical: a fluxgate's zero over 10 K
BIAS_WALK_OF_FORCE_IN_AN_HOUR: Ratio = 0.02  # Typical: of its prior; a MEMS unit over 1 K
COARSE_NOISE_WEIGHT: Ratio = 0.05  # Chosen: a running mean of about 40 windows
MOST_TAUGHT: Chi2 = 9.0  # Chosen: one window counts as 3 sigma at most, so a lie teaches little
MOST_COARSE_NOISE: Radians = math.radians(1.0)  # Chosen: of a window's mean; more is a fault
TOLERATED_COARSE_NIS: Chi2 = 1.5  # Derived: per degree of freedom; chance passes it once in 5
DISTURBANCE_MEMORY: Seconds = 3.0  # Chosen: a magnet that has been near is still not far
DISTURBANCE_WEIGHT: Ratio = 15.0  # Chosen: windows for which a disturbance's error stays the same
PENDULUM_TIME: Seconds = 3.0  # Typical: a flight train's period of 20 s, over 2π
SWAY_MEMORY: Seconds = 20.0  # Typical: that period
SWAY_WINDOWS: Ratio = 4.0  # Chosen: windows for which the velocity stays much the same
LEAST_SWAY: MetresPerSecond = 0.002  # Chosen: a tenth of a calm float's
WIND_TIME: Seconds = 5.0  # Chosen: averages the noise of GPS, and is quick beside a shear layer
JOLT_KEPT: Ratio = 0.3  # Chosen: of its variance, from one window to the next
VERTICAL_FORCE_ERROR: Ratio = 0.02  # Typical: of gravity; a scale error, and 37 km of height
LOWEST_SUN: Radians = math.radians(3.0)  # Derived: over the horizon; the refraction model's limit
OUTVOTED_PATIENCE: Nanoseconds = 2 * _S  # Chosen: most sensors must contradict the filter this long
TIED_PATIENCE: Nanoseconds = 30 * _S  # Chosen: or one against one; a passing magnet is gone by then
STARRED_PATIENCE: Nanoseconds = 60 * _S  # Chosen: or most, if the attitude came from the stars
RECALIBRATE_AFTER: Nanoseconds = 600 * _S  # Chosen: what the stars contradict this long has moved
LOOSENING: Ratio = 5.0  # Chosen: on a coarse sensor's priors, once they have proved too tight

# --- The smoother --------------------------------------------------------------------------------
NOISE_TAIL: Ratio = 3.0  # Derived: an exponential jitter passes that many gates once in 10⁹
FOCAL_STEP: Ratio = 0.01  # Chosen: a refocus, where nothing else explains a jump
MOUNT_STEP: Radians = 0.02  # Chosen: a slip of about a degree
BIAS_STEP_DELAY: Count = 12  # Derived: the fixes in the innovations' running mean
NOISE_DELAY: Count = 30  # Chosen: the fixes that the noise scale takes to rise
WANDER_DELAY: Count = 200  # Chosen: likewise for the bias's wander
LEAST_SMOOTHED_WANDER_SCALE: Ratio = 25.0  # Derived: see `TOLERATED_WANDER`
LEAST_SMOOTHED_NOISE_SCALE: Ratio = 2.0  # Chosen: chance alone raises it this far now and then
HISTORY_CAUTION: Ratio = 4.0  # Chosen: on a covariance that gates fixes, as it too may be misjudged

# --- Star cameras --------------------------------------------------------------------------------
CATALOGUE_ERROR_REPEATS: Ratio = 15.0  # Typical: frames that the filter averages a star over
FIRST_REPEATING_ERROR: Pixels = 0.04  # Typical: about half the residual of the real frames
NOISE_MEMORY_FRAMES: Count = 200  # Derived: the variances are then good to a few percent
SHOWN_NOISE_MEMORY_FRAMES: Count = 10  # Chosen: the operator sees a change of focus at once
LEAST_NOISE_STARS: Count = 5  # Derived: with fewer, the fit takes up too much of the error
LEAST_WHITE_FACTOR: Ratio = 0.01  # Chosen: no stated sigma is taken as over ten times too large
LEAST_RESIDUAL_SHARE: Ratio = 0.05  # Chosen: limits the scaling of a star that decides the fit
STACKED_VARIANCE: Ratio = 2.0  # Derived: a stack's brightest stars are fused twice
BLIND_ATTITUDE_ERROR: Radians = math.radians(0.1)  # Typical: refraction, which it leaves out
BLIND_FOCAL_ERROR: Ratio = 0.003  # Typical: the same, across a field near the horizon
LOAD_ATTITUDE_ERROR: Radians = math.radians(0.03)  # Chosen: too narrow to hold a second star
LEAST_SHARE_OF_BLIND: Ratio = 0.6  # Chosen: a direct match of fewer caught them by chance

# --- Clocks and queues ---------------------------------------------------------------------------
SILENCE: Nanoseconds = 2 * _S  # Chosen: a longer hole in the samples is an outage, not a gap
GAP_PERIODS: Ratio = 1.75  # Chosen: above any jitter, and below one missing sample
PERIOD_WEIGHT: Ratio = 0.05  # Chosen: a running mean of about 40 samples
CLOCK_JUMP: Nanoseconds = 250 * _MS  # Chosen: a packet further from its place waits for the next
LEAST_STEP_AHEAD: Nanoseconds = 900 * _MS  # Derived: a leap second, less jitter
LONGEST_OUTAGE: Nanoseconds = 3600 * _S  # Chosen: further ahead is a stray, or a new clock
STEP_PACKETS: Count = 3  # Chosen: these in a row on a time of their own show a step
STEP_SPAN: Nanoseconds = 500 * _MS  # Chosen: with no `seq`, they must also last this long
OPPOSED_STEP_SPAN: Nanoseconds = 10 * _S  # Chosen: or this, as they may be a buffer's flush
FIXES_WITHIN_GAP: Ratio = 0.75  # Chosen: a fix stamped this early in a jump shows it was a gap
FORGET_STEP: Nanoseconds = 250 * _MS  # Chosen: also allows for a fix's time in the service
MOST_HELD_PACKETS: Count = 1_000  # Chosen: bounds the memory
MOST_WAITING_FIXES: Count = 2_000  # Chosen: bounds the memory
MOST_FIXES_A_SECOND: Count = 1_000  # Chosen: bounds the work of a late fix

# --- Gyro conditioning, after Chandra's `gyro_process` -------------------------------------------
LEAP_STEPS: Ratio = 12.0  # Derived: over 13 sigma of white noise, in mean steps
LEAP_ACCELERATIONS: Ratio = 5.0  # Chosen: a margin on `acceleration_deg_s2`
LEAP_TIMING: Ratio = 0.5  # Chosen: of a sample; a leap is faster than the gyro's bandwidth
LONGEST_GLITCH_SAMPLES: Count = 3  # Chosen: also the most that a manoeuvre is delayed
LONGEST_GLITCH: Seconds = 0.031  # Derived: those at 100 Hz
STEP_MEMORY_SAMPLES: Count = 32  # Derived: the mean step is then good to about 15 %
THERMOMETER_MEMORY: Seconds = 1.0  # Chosen: averages its steps, and is quick beside any heater
COLDEST_GYRO: Celsius = -200.0  # Chosen: beyond these two, it is the thermometer that has failed
HOTTEST_GYRO: Celsius = 300.0  # Chosen: see above
STUCK_LOG_ODDS: Ratio = 30.0  # Derived: by chance, less than once a century at 2 kHz
NOISE_STEP_SAMPLES: Count = 8  # Chosen: a running mean of the noise's own steps
LEAST_NOISY_SHARE: Ratio = 0.1  # Derived: white noise turns back in two samples of three
MOST_REPEAT_LOG_ODDS: Ratio = 3.0  # Chosen: so that under 10 equal readings are never a fault
GLITCH_RETURN: Ratio = 0.25  # Chosen: of its peak, within which a glitch has come back
LONGEST_UNSEEN_FAULT: Seconds = 10.0  # Chosen: bounds what a long-stuck channel may have cost
CLIPPED_SHARE: Ratio = 0.995  # Typical: a unit clips a little short of its stated range
CLIPPED_FOR: Seconds = 0.1  # Chosen: a saturated channel takes a while to recover
QUICK_PARITY_MEMORY: Seconds = 0.25  # Chosen: averages the noise, yet sees a fault soon
SLOW_PARITY_MEMORY: Seconds = 60.0  # Chosen: takes out the channels' own biases
LEAST_AXIS_ERROR: Ratio = 0.003  # Typical: axes that are typed in are seldom better
GYRO_CLOCKS_APART: Seconds = 0.005  # Typical: two drivers' latencies, on one computer
PARITY_THRESHOLD: Sigmas = 6.0  # Derived: by chance, once in 500 million
PARITY_CALM: Nanoseconds = 2 * _S  # Derived: 8 quick memories, after which a fault is over
CALM_PARITY: Ratio = 0.5  # Chosen: of the threshold; above it, the slow mean is held
PARITY_FAULT_MARGIN: Ratio = 3.0  # Chosen: the quick mean has yet to grow when a fault is seen
CULPRIT_MARGIN: Ratio = 0.3  # Chosen: what it leaves unexplained, against any other channel
TRIAL_INTERVAL: Nanoseconds = 20 * _MS  # Chosen: between the attitudes kept without each channel
TRIAL_ATTITUDES: Count = 500  # Derived: 10 s of them, twice the default `max_latency_s`
LEAST_SINGULAR_VALUE: Ratio = 0.05  # Derived: axes that span the body less would add noise 20-fold
DEAD_GYRO: Nanoseconds = 250 * _MS  # Chosen: with three packets' time, after which a spare steps in
PROVED_GYRO: Nanoseconds = 10 * _S  # Chosen: a better unit must be sound this long to return

# --- An even clock, from the times at which samples arrive ---------------------------------------
LEAST_SAMPLE_STEP: Nanoseconds = 10_000  # Typical: no gyro is faster, so closer stamps are a bunch
CROWDED_STEP: Ratio = 0.125  # Chosen: of the mean step; jitter seldom brings two stamps so close
BUNCHED_SHARE: Ratio = 0.25  # Derived: of the steps; half of what bunches of two give
ARRIVAL_BUCKET: Seconds = 0.1  # Chosen: only the earliest arrival in each is kept
CLOCK_MEMORY: Seconds = 60.0  # Chosen: short enough to follow a crystal as it warms
LEAST_CLOCK_SPAN: Seconds = 0.3  # Derived: three buckets, for a first slope
CLOCK_FIRST_LOOK: Seconds = 0.35  # Derived: samples are held back until there is that slope
CLOCK_SETTLING: Seconds = 3.0  # Chosen: 16 ms of lateness then tilts the line by 0.5 % at most
MOST_RATE_ERROR: Ratio = 0.06  # Chosen: a rate further off is a wrong setting, or a backlog
STEERING_TIME: Seconds = 0.3  # Chosen: stamps are steered to the fit, by stretching their steps
SETTLED_SLEW: Ratio = 5e-4  # Typical: by at most this, as NTP does
SETTLING_SLEW: Ratio = 0.05  # Chosen: or by this while the fit is rough
MOST_SLEW: Ratio = 0.5  # Chosen: or by this if they are far off
FAR_OFF_ARRIVAL: Seconds = 0.03  # Derived: about twice a USB adapter's 16 ms
LATENESS_WATCH: Seconds = 0.25  # Chosen: how long late arrivals are watched, to tell why
SMALL_LOSS_SHOWS: Seconds = 1.0  # Chosen: arrivals that all stay a little late for this long
WHOLE_TURN_SLACK: Seconds = 0.003  # Chosen: a loss this near to whole turns of a counter is that

# --- GPS -----------------------------------------------------------------------------------------
UNSTATED_SPEED: MetresPerSecond = 300.0  # Typical: above a jet stream, or a payload in free fall
MOST_ACCELERATION: MetresPerSecond2 = 30.0  # Typical: a parachute's opening
POSITION_SLACK: Metres = 500.0  # Chosen: far more than a fix's error, and harmless to the attitude
VELOCITY_SLACK: MetresPerSecond = 50.0  # Derived: 0.03″ of aberration
SPACE: Metres = 100_000.0  # Typical: the Kármán line
ORBITAL_SPEED: MetresPerSecond = 11_000.0  # Derived: the speed of escape
MOST_TRACK_VOTES: Count = 120  # Chosen: a new track is believed after two minutes at 1 Hz
