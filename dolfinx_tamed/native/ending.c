/* The rule that ends a path, for both time loops. backends/runs.py has the same in Python. */

static inline int tamed_ends(tamed_path *path, double watched, int has_overflowed) {
  double v = path->value = path->sign * watched;
  if (v > path->peak) path->peak = v;
  return path->status = has_overflowed || v != v    ? TAMED_FAILED
                        : v >= path->high           ? TAMED_HIGH
                        : v <= path->low            ? TAMED_LOW
                        : path->step >= path->until ? TAMED_TIME_UP
                                                    : TAMED_RUNNING;
}
