"""The runs on which extrapolation is judged: each is a window and overrides of `medium`."""

GAUSSIAN = {"pulse.shape": "gaussian"}

# Every constant of the method and of its error estimate was chosen on these runs alone.
TUNING = [
    (500, {"pulse.intensity": 0.001}),
    (500, {"pulse.intensity": 0.5}),
    (850, {"pulse.intensity": 0.5}),
    (500, {"pulse.intensity": 1.5}),
    (500, {"pulse.intensity": 3.0}),
    (400, {"pulse.intensity": 0.05, "model.nk": 12, "model.U": 2.0}),
    (600, {"pulse.intensity": 0.2, "model.nk": 16, "model.gap": 2.0}),
    (300, {"pulse.intensity": 1.0, "model.nk": 10}),
    (700, {"pulse.intensity": 0.8, "model.nk": 8, "model.U": 0.5}),
    (500, {"pulse.intensity": 2.2, "model.nk": 14, "model.U": 1.5, "model.gap": 0.5}),
    (500, {**GAUSSIAN, "model.nk": 12}),
    (600, {**GAUSSIAN, "model.nk": 16, "pulse.amplitude": 0.05, "pulse.frequency": 0.9}),
    (500, {"pulse.intensity": 1.0, "model.nk": 7, "model.U": 1.5, "model.hopping_v": 0.5}),
]

HELD_OUT = [
    (400, {"pulse.intensity": 0.001, "model.nk": 16, "model.U": 1.5}),
    (550, {"pulse.intensity": 0.01, "model.nk": 24, "model.gap": 1.5}),
    (500, {"pulse.intensity": 0.1, "model.nk": 12}),
    (700, {"pulse.intensity": 0.3, "model.nk": 18, "model.U": 1.5}),
    (650, {"pulse.intensity": 0.6, "model.nk": 15, "model.gap": 0.5}),
    (450, {"pulse.intensity": 0.9, "model.nk": 20, "model.U": 0.7}),
    (350, {"pulse.intensity": 1.3, "model.nk": 12, "model.U": 2.0}),
    (800, {"pulse.intensity": 1.8, "model.nk": 10, "model.gap": 2.0}),
    (600, {"pulse.intensity": 2.6, "model.nk": 16}),
    (700, {"pulse.intensity": 3.0, "model.nk": 12, "model.U": 1.5}),
    (600, {**GAUSSIAN, "model.nk": 14, "pulse.amplitude": 0.6, "pulse.frequency": 2.0}),
    (
        500,
        {
            **GAUSSIAN,
            "model.nk": 20,
            "pulse.amplitude": 0.1,
            "pulse.width": 2.0,
            "pulse.center": 8.0,
        },
    ),
    (600, {"pulse.intensity": 0.5, "model.nk": 10, "model.hopping_c": 0.6}),
]
