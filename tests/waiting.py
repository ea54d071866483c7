"""Waiting for what other processes do."""

import time

import psutil

PATIENCE_SECONDS = 180


def wait_until(condition, what, patience=PATIENCE_SECONDS):
    """The first true value of ``condition()``."""
    deadline, pause = time.monotonic() + patience, 0.02
    while not (value := condition()):
        assert time.monotonic() < deadline, f"gave up waiting until {what}"
        time.sleep(pause)
        pause = min(2 * pause, 0.2)
    return value


def has_ended(pid):
    try:
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True
