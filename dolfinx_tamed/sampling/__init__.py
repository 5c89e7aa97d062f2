"""Running many paths over ranks: the schedule, observables, pauses and resumable state."""
