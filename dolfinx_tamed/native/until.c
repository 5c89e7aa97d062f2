/* The time loop of paths that each stop on their own. The next path takes a stopped one's lane. */

/* Copies a column of `n` numbers. */
static void tamed_move(int64_t n, const double *from, int64_t from_stride, double *to,
                       int64_t to_stride) {
  for (int64_t i = 0; i < n; i++) to[i * to_stride] = from[i * from_stride];
}

/* Takes at most `budget` steps of the batch, and returns how many, or -1 if a formula failed.
   Only the noise knows each lane's step, so paths must be at one step if anything depends on t. */
int64_t tamed_run_until(const tamed_program *p, const tamed_brownian *b, int64_t count,
                        tamed_path *paths, double *states, int64_t budget) {
  const int64_t n = p->nodes;
  double *state = p->work + p->state * LANES, squares[LANES] = {0};
  int64_t held[LANES], steps[LANES], next = 0, row = 0;
  uint32_t samples[LANES];
  int lead = -1, has_changed = 1;
  for (int l = 0; l < LANES; l++) held[l] = -1;
  for (;;) {
    if (has_changed) {
      lead = -1;
      for (int l = LANES - 1; l >= 0; l--) {
        while (held[l] < 0 && next < count)
          if (paths[next++].status == TAMED_RUNNING) {
            held[l] = next - 1, squares[l] = 0;
            samples[l] = paths[held[l]].sample, steps[l] = paths[held[l]].step;
            tamed_move(n, states + held[l] * n, 1, state + l, LANES);
          }
        if (held[l] >= 0) lead = l;
      }
      if (lead < 0) return row;
      /* A spare lane repeats a path, so that formulas see no state that no path has. */
      for (int l = 0; l < LANES; l++)
        if (held[l] < 0) {
          samples[l] = samples[lead], steps[l] = steps[lead];
          tamed_move(n, state + lead, LANES, state + l, LANES);
        }
    }
    for (int k = 0; k < p->watch_length; k++)
      if (tamed_apply(p->watch + k, p, b, samples, steps[lead], NULL, 0)) return -1;
    has_changed = 0;
    for (int l = 0; l < LANES; l++) {
      if (held[l] < 0) continue;
      tamed_path *path = paths + held[l];
      path->step = steps[l];
      if (!tamed_ends(path, p->work[p->watched * LANES + l], !(squares[l] < p->limit * p->limit)))
        continue;
      tamed_move(n, state + l, LANES, states + held[l] * n, 1);
      held[l] = -1, has_changed = 1;
    }
    if (has_changed) continue;
    if (row == budget) break;
    for (int k = 0; k < p->step_length; k++)
      if (tamed_apply(p->step + k, p, b, samples, steps[lead], steps, row)) return -1;
    tamed_reduce(TAMED_DOT, n, state, state, squares);
    for (int l = 0; l < LANES; l++) steps[l]++;
    row++;
  }
  for (int l = 0; l < LANES; l++)
    if (held[l] >= 0) tamed_move(n, state + l, LANES, states + held[l] * n, 1);
  return row;
}
