/* The time loop of a batch of paths: a list of operations, repeated with no Python in between. */

#define EACH_LANE _Pragma("omp simd") for (int l = 0; l < LANES; l++)
#define PAIRS_AT_ONCE 8
#define MAX_INPUTS 256

/* Fills n slots with the first normal of each pair, and the next n with the second. */
static void tamed_draw(const tamed_operation *op, const tamed_brownian *b, const uint32_t *samples,
                       int64_t step, const int64_t *steps, double *out) {
  const uint32_t *wanted = op->data;
  tamed_brownian own = *b;
  own.stream += op->stride;
  uint32_t pairs[PAIRS_AT_ONCE * LANES], paths[PAIRS_AT_ONCE * LANES];
  for (int64_t i = 0; i < op->n; i += PAIRS_AT_ONCE) {
    int count = op->n - i < PAIRS_AT_ONCE ? op->n - i : PAIRS_AT_ONCE;
    for (int k = 0; k < count; k++)
      EACH_LANE pairs[k * LANES + l] = wanted[i + k], paths[k * LANES + l] = samples[l];
    double *first = out + i * LANES, *second = out + (op->n + i) * LANES;
    if (!steps) {
      tamed_normals(&own, step, count * LANES, pairs, paths, first, second);
      continue;
    }
    int64_t each[PAIRS_AT_ONCE * LANES];
    for (int k = 0; k < count; k++) EACH_LANE each[k * LANES + l] = steps[l];
    tamed_normals_at(&own, each, count * LANES, pairs, paths, first, second);
  }
}

static void tamed_reduce(int kind, int64_t n, const double *x, const double *y, double *out) {
  double s[LANES];
  EACH_LANE s[l] = kind == TAMED_MIN ? INFINITY : kind == TAMED_MAX ? -INFINITY : 0;
#define OVER_NODES(next)                      \
  for (int64_t i = 0; i < n; i++) EACH_LANE { \
      double v = x[i * LANES + l];            \
      s[l] = (next);                          \
    }
  if (kind == TAMED_DOT) OVER_NODES(s[l] + v * y[i * LANES + l])
  if (kind == TAMED_SUM) OVER_NODES(s[l] + v * y[i])
  if (kind == TAMED_MIN) OVER_NODES((v < s[l]) | (v != v) ? v : s[l])
  if (kind == TAMED_MAX) OVER_NODES((v > s[l]) | (v != v) ? v : s[l])
  memcpy(out, s, sizeof s);
}

/* The number in the range of x that is nearest to 0, as in discretisation/baseline.py. */
static void tamed_baseline(int64_t n, const double *x, double *out) {
  double low[LANES], high[LANES];
  EACH_LANE low[l] = high[l] = x[l];
  for (int64_t i = 1; i < n; i++) EACH_LANE {
      double v = x[i * LANES + l];
      low[l] = v < low[l] ? v : low[l], high[l] = v > high[l] ? v : high[l];
    }
  EACH_LANE out[l] = low[l] > 0 ? low[l] : high[l] < 0 ? high[l] : 0;
}

static void tamed_shift(int64_t n, const double *x, double sign, const double *by, double *out) {
  double c[LANES], any = 0;
  for (int l = 0; l < LANES; l++) any += fabs(c[l] = sign * by[l]);
  if (any == 0 && x == out) return;
  for (int64_t i = 0; i < n; i++) EACH_LANE out[i * LANES + l] = x[i * LANES + l] + c[l];
}

/* `row` counts the steps since the loop was called. `steps`, unless NULL, are each lane's own. */
static int tamed_apply(const tamed_operation *op, const tamed_program *p, const tamed_brownian *b,
                       const uint32_t *samples, int64_t step, const int64_t *steps, int64_t row) {
  double *source = p->work + op->source * LANES, *target = p->work + op->target * LANES;
  switch (op->kind) {
  case TAMED_NORMALS: tamed_draw(op, b, samples, step, steps, target); break;
  case TAMED_SWEEP: tamed_sweep(op->data, p->work); break;
  case TAMED_MIRRORED_SWEEP: tamed_mirrored_sweep(op->data, p->work); break;
  case TAMED_MAP: {
    const double *inputs[MAX_INPUTS];
    for (int j = 0; op->inputs[j] >= 0; j++) inputs[j] = p->work + op->inputs[j] * LANES;
    return op->map(op->n, op->data, op->fields, step * p->dt, inputs, target);
  }
  case TAMED_DOT:
    tamed_reduce(TAMED_DOT, op->n, source, p->work + op->other * LANES, target);
    break;
  case TAMED_BASELINE: tamed_baseline(op->n, source, target); break;
  case TAMED_ADD: tamed_shift(op->n, source, 1, p->work + op->other * LANES, target); break;
  case TAMED_SUBTRACT: tamed_shift(op->n, source, -1, p->work + op->other * LANES, target); break;
  case TAMED_FILL:
    for (int64_t i = 0; i < op->n; i++) EACH_LANE target[i * LANES + l] = source[l];
    break;
  case TAMED_LOAD:
    for (int64_t i = 0; i < op->n; i++)
      EACH_LANE target[i * LANES + l] = op->fields[row * op->stride + i];
    break;
  case TAMED_WAVES:
    for (int l = 0; l < LANES; l++) {
      double *coefficients = p->work + op->other * LANES;
      for (int64_t i = 0; i < op->n; i++) coefficients[i] = source[i * LANES + l];
      tamed_waves(op->data, coefficients, target + l, LANES);
    }
    break;
  default: tamed_reduce(op->kind, op->n, source, op->fields, target);
  }
  return 0;
}

/* Runs a program that only makes noise. With `ahead`, lane l is the first sample at step + l. */
void tamed_draw_noise(const tamed_program *p, const tamed_brownian *b, const uint32_t *samples,
                      int64_t step, int ahead) {
  enum { CHUNK = 128 };
  uint32_t same[CHUNK];
  double drawn[2][CHUNK];
  for (int k = 0; k < CHUNK; k++) same[k] = samples[0];
  for (const tamed_operation *op = p->step; op < p->step + p->step_length; op++) {
    if (!ahead || op->kind != TAMED_NORMALS) {
      tamed_apply(op, p, b, samples, step, NULL, 0);
      continue;
    }
    for (int64_t i = 0; i < op->n; i += CHUNK)
      for (int l = 0; l < LANES; l++) {
        int count = op->n - i < CHUNK ? op->n - i : CHUNK;
        tamed_normals(b, step + l, count, (const uint32_t *)op->data + i, same, drawn[0], drawn[1]);
        for (int half = 0; half < 2; half++)
          for (int k = 0; k < count; k++)
            p->work[(op->target + half * op->n + i + k) * LANES + l] = drawn[half][k];
      }
  }
}

/* Goes from step `first` to `last`, and measures at each of `marks`, which ends with -1.
   failed[l] becomes the first step at which lane l overflowed. Nonzero if a formula failed. */
int tamed_run(const tamed_program *p, const tamed_brownian *b, const uint32_t *samples,
              int64_t first, int64_t last, const int64_t *marks, double *records, int64_t *failed) {
  const double *state = p->work + p->state * LANES;
  for (int64_t step = first;; step++) {
    if (*marks == step) {
      for (int k = 0; k < p->measure_length; k++)
        if (tamed_apply(p->measure + k, p, b, samples, step, NULL, 0)) return 1;
      memcpy(records, p->work + p->results * LANES, p->measures * LANES * sizeof(double));
      records += p->measures * LANES;
      marks++;
    }
    if (step == last) return 0;
    for (int k = 0; k < p->step_length; k++)
      if (tamed_apply(p->step + k, p, b, samples, step, NULL, step - first)) return 1;
    double squares[LANES];
    tamed_reduce(TAMED_DOT, p->nodes, state, state, squares);
    for (int l = 0; l < LANES; l++)
      if (!failed[l] && !(squares[l] < p->limit * p->limit)) failed[l] = step + 1;
  }
}
