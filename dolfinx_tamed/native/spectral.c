/* The time loop of the spectral assembly. Vectors run along the grid, so one path fills them. */

#define MAX_INPUTS 256
#define PARTS 32 /* of a sum, which are independent and so fill several vectors */

#define OVER_NODES(start, next, join)                    \
  {                                                      \
    double parts[PARTS], s = start;                      \
    for (int l = 0; l < PARTS; l++) parts[l] = start;    \
    int64_t i = 0;                                       \
    for (; i + PARTS <= n; i += PARTS)                   \
      _Pragma("omp simd") for (int l = 0; l < PARTS; l++) { \
        int64_t k = i + l;                               \
        double s = parts[l], v = x[k];                   \
        parts[l] = next;                                 \
      }                                                  \
    for (int64_t k = i; k < n; k++) {                    \
      double v = x[k];                                   \
      s = next;                                          \
    }                                                    \
    for (int half = PARTS / 2; half; half /= 2)          \
      for (int l = 0; l < half; l++) {                   \
        double s = parts[l], v = parts[l + half];        \
        parts[l] = join;                                 \
      }                                                  \
    double v = parts[0];                                 \
    return join;                                         \
  }
#define LEAST ((v < s) | (v != v) ? v : s)
#define MOST ((v > s) | (v != v) ? v : s)

static double tamed_reduce(int kind, int64_t n, const double *x, const double *y) {
  if (kind == TAMED_SUM) OVER_NODES(0, s + v * y[k], s + v)
  if (kind == TAMED_DOT) OVER_NODES(0, s + v * v * y[k], s + v)
  if (kind == TAMED_MIN) OVER_NODES(INFINITY, LEAST, LEAST)
  OVER_NODES(-INFINITY, MOST, MOST)
}

static int tamed_apply(const tamed_operation *op, const tamed_spectral *s, int64_t path,
                       int64_t step, int64_t row) {
  double *work = s->program.work, *source = work + op->source, *target = work + op->target;
  const double level = work[op->other];
  switch (op->kind) {
  case TAMED_CALL: return s->call(op->n, path, step);
  case TAMED_MAP: {
    const double *inputs[MAX_INPUTS];
    for (int j = 0; op->inputs[j] >= 0; j++) inputs[j] = work + op->inputs[j];
    return op->map(op->n, op->data, op->fields, step * s->program.dt, inputs, target);
  }
  case TAMED_FILTER:
  case TAMED_SQUARES:
    tamed_apply_filter(op->data, op->n, op->kind == TAMED_SQUARES, work, level, target);
    break;
  case TAMED_LOAD: memcpy(target, op->fields + row * op->stride, op->n * sizeof(double)); break;
  case TAMED_ADD:
    for (int64_t i = 0; i < op->n; i++) target[i] += op->fields ? op->fields[i] : source[i];
    break;
  case TAMED_SWEEP: { /* a sparse matrix times source - level */
    const tamed_csr_matrix *m = op->data;
    for (int64_t i = 0; i < m->n; i++) {
      double sum = 0;
      for (int64_t k = m->starts[i]; k < m->starts[i + 1]; k++)
        sum += m->values[k] * (source[m->columns[k]] - level);
      target[i] = sum;
    }
    break;
  }
  default: *target = tamed_reduce(op->kind, op->n, source, op->fields);
  }
  return 0;
}

/* The lanes of the noise's program, each as a row of `drawn`. */
static void tamed_draw_rows(tamed_spectral *s, const tamed_brownian *b, const uint32_t *samples,
                            int64_t step) {
  const int64_t n = s->program.nodes;
  s->draw(s->noise, b, samples, step, s->ahead);
  for (int64_t first = 0; first < n; first += 64)
    for (int l = 0; l < LANES; l++)
      for (int64_t i = first; i < n && i < first + 64; i++)
        s->drawn[l * n + i] = s->noise->work[s->noise_slots[i] * LANES + l];
  s->first_drawn = step;
}

/* As `tamed_run`, but states[path, node] and records[mark, path, probe]. A path that has failed
   takes no more steps, and its records are left alone. A single path may be `watched`, and end early. */
int tamed_spectral_run(tamed_spectral *s, const tamed_brownian *b, int64_t paths,
                       const uint32_t *samples, double *states, int64_t first, int64_t last,
                       const int64_t *marks, double *records, int64_t *failed, tamed_path *watched) {
  const tamed_program *p = &s->program;
  const int64_t n = p->nodes, bytes = n * sizeof(double);
  double *z = p->work + p->state;
  for (int64_t step = first; step <= last; step++) {
    if (s->draw && step < last &&
        (!s->ahead || step < s->first_drawn || step >= s->first_drawn + LANES))
      tamed_draw_rows(s, b, samples, step);
    for (int64_t path = 0; path < paths; path++) {
      if (failed[path]) continue;
      if (paths > 1 || step == first) memcpy(z, states + path * n, bytes);
      if (*marks == step) {
        for (int k = 0; k < p->measure_length; k++)
          if (tamed_apply(p->measure + k, s, path, step, 0)) return 1;
        memcpy(records + path * p->measures, p->work + p->results, p->measures * sizeof(double));
      }
      if (watched) {
        for (int k = 0; k < p->watch_length; k++)
          if (tamed_apply(p->watch + k, s, path, step, 0)) return 1;
        watched->step = step;
        if (tamed_ends(watched, p->work[p->watched], 0)) return 0;
      }
      if (step == last) continue;
      if (s->draw)
        memcpy(p->work + s->increment, s->drawn + (path + step - s->first_drawn) * n, bytes);
      for (int k = 0; k < p->step_length; k++)
        if (tamed_apply(p->step + k, s, path, step, step - first)) return 1;
      if (!(tamed_reduce(TAMED_SUM, n, z, z) < p->limit * p->limit)) {
        failed[path] = step + 1;
        if (s->call(0, path, step)) return 1;
      }
      memcpy(states + path * n, z, bytes);
    }
    if (*marks == step) marks++, records += paths * p->measures;
  }
  return 0;
}
