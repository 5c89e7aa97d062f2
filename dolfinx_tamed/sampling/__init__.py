"""Running many paths over ranks: the schedule, pauses and resumable state."""
