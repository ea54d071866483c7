"""Compiled recurrences of a discrete linear system and of its sensitivities.

A ``system`` ``(state + channel, state + 2 input)`` maps the state and the inputs at both ends of a
step, (x_k, u_k, u_k+1), to the next state and the present outputs, (x_k+1, y_k).
"""

import numpy as np

from stochupd.core.arrays import Array
from stochupd.core.compiled import inlined, kernel

# A free vibration that has died out would otherwise reach subnormal numbers, which are slow.
_NEGLIGIBLE = 1e-200


@inlined
def flushed(value: float) -> float:
    return 0.0 if abs(value) < _NEGLIGIBLE else value


@inlined
def load_inputs(known: Array, inputs: Array, step: int, states: int) -> None:
    """Put u_k and u_k+1 behind the state. The step after the last point is never used."""
    points, width = inputs.shape
    for one in range(width):
        known[states + one] = inputs[step, one]
        known[states + width + one] = inputs[min(step + 1, points - 1), one]


@inlined
def advance(system: Array, known: Array, following: Array) -> None:
    for row in range(system.shape[0]):
        total = 0.0
        for column in range(system.shape[1]):
            total += system[row, column] * known[column]
        following[row] = total


@kernel()
def respond(systems: Array, starts: Array, inputs: Array, outputs: Array) -> Array:
    """Fill ``outputs`` ``(n, channel, time)``, and return the last states ``(n, state)``."""
    runs, states = starts.shape
    channels, points = outputs.shape[1:]
    ends = np.empty_like(starts)
    known = np.empty(systems.shape[2])
    following = np.empty(systems.shape[1])
    for run in range(runs):
        system = systems[run]
        for state in range(states):
            following[state] = starts[run, state]
        for step in range(points):
            for state in range(states):
                known[state] = flushed(following[state])
            load_inputs(known, inputs, step, states)
            advance(system, known, following)
            for channel in range(channels):
                outputs[run, channel, step] = following[states + channel]
        for state in range(states):
            ends[run, state] = known[state]
    return ends


@kernel()
def respond_with_sensitivities(
    system: Array, slopes: Array, start: Array, inputs: Array
) -> tuple[Array, Array]:
    """The outputs ``(channel, time)`` and their derivatives ``(channel, time, parameter + state)``.

    ``slopes`` ``(*system.shape, parameter)`` are the derivatives of ``system``. The derivatives of
    the state obey the recurrence itself, driven by the slopes.
    """
    rows, columns, parameters = slopes.shape
    states, points = len(start), len(inputs)
    unknowns = parameters + states
    outputs = np.empty((rows - states, points))
    derivatives = np.empty((rows - states, points, unknowns))
    known, following = np.empty(columns), np.empty(rows)
    present, coming = np.zeros((states, unknowns)), np.zeros((rows, unknowns))
    for state in range(states):
        following[state] = start[state]
        coming[state, parameters + state] = 1.0
    for step in range(points):
        for state in range(states):
            known[state] = flushed(following[state])
            for unknown in range(unknowns):
                present[state, unknown] = flushed(coming[state, unknown])
        load_inputs(known, inputs, step, states)
        advance(system, known, following)
        for row in range(rows):
            for unknown in range(unknowns):
                total = 0.0
                for state in range(states):
                    total += system[row, state] * present[state, unknown]
                if unknown < parameters:
                    for column in range(columns):
                        total += slopes[row, column, unknown] * known[column]
                coming[row, unknown] = total
        for channel in range(rows - states):
            outputs[channel, step] = following[states + channel]
            for unknown in range(unknowns):
                derivatives[channel, step, unknown] = coming[states + channel, unknown]
    return outputs, derivatives
