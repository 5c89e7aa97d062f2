/* The set where a function is positive: its connected parts, and the measure of its edge. */

static int tamed_has_nan(int64_t n, const double *v, int64_t stride) {
  int found = 0;
  for (int64_t i = 0; i < n; i++) found |= v[i * stride] != v[i * stride];
  return found;
}

static inline int32_t tamed_root(int32_t *roots, int32_t i) {
  while (roots[i] != i) i = roots[i] = roots[roots[i]];
  return i;
}

int tamed_count(int64_t n, const double *simplices, const double *fields, double t,
                const double *const *inputs, double *out) {
  const tamed_level_cells *m = (const void *)simplices;
  int32_t *roots = m->roots;
  for (int64_t l = 0; l < m->lanes; l++) {
    const double *v = inputs[0] + l;
    for (int64_t i = 0; i < n; i++) roots[i] = v[i * m->lanes] > 0 ? i : -1;
    for (int64_t cell = 0; cell < m->cells; cell++) {
      int32_t joined = -1;
      for (int k = 0; k < m->corners; k++) {
        int32_t i = m->node[m->points[cell * m->corners + k]];
        if (roots[i] < 0) continue;
        i = tamed_root(roots, i);
        if (joined < 0) joined = i;
        else if (i < joined) joined = roots[joined] = i;
        else roots[i] = joined;
      }
    }
    int64_t parts = 0;
    for (int64_t i = 0; i < n; i++) /* a node's parent comes before it, and so is done */
      if (roots[i] >= 0) parts += (roots[i] = roots[roots[i]]) == i;
    out[l] = tamed_has_nan(n, v, m->lanes) ? NAN : parts;
  }
  return 0;
}

/* Half the cross product of b - a and d - c: the area of a flat figure with those diagonals. */
static double tamed_area(const double *a, const double *b, const double *c, const double *d) {
  double sum = 0;
  for (int k = 0; k < 3; k++) {
    int i = (k + 1) % 3, j = (k + 2) % 3;
    double term = (b[i] - a[i]) * (d[j] - c[j]) - (b[j] - a[j]) * (d[i] - c[i]);
    sum += term * term;
  }
  return sqrt(sum) / 2;
}

/* The measure of the zero set in one simplex that has values on both sides of it. */
static double tamed_cut(const tamed_level_cells *m, const int32_t *points, const double *v) {
  double p[4][3];
  int count = 0;
  for (int i = 0; i < m->corners; i++)
    for (int j = 0; j < m->corners; j++) {
      if (!(v[i] > 0) || v[j] > 0) continue;
      const double *a = m->x + 3 * points[i], *b = m->x + 3 * points[j];
      for (int k = 0; k < 3; k++) /* from a corner, so that a far origin costs no digits */
        p[count][k] = a[k] - m->x[3 * points[0] + k] + (b[k] - a[k]) * (v[i] / (v[i] - v[j]));
      count++;
    }
  if (count == 1) return 1;
  if (count == 2) return hypot(hypot(p[1][0] - p[0][0], p[1][1] - p[0][1]), p[1][2] - p[0][2]);
  return count == 3 ? tamed_area(p[0], p[1], p[0], p[2]) : tamed_area(p[0], p[3], p[1], p[2]);
}

int tamed_interface(int64_t n, const double *simplices, const double *fields, double t,
                    const double *const *inputs, double *out) {
  const tamed_level_cells *m = (const void *)simplices;
  for (int64_t l = 0; l < m->lanes; l++) {
    double sum = 0, v[4];
    for (int64_t cell = 0; cell < m->cells; cell++) {
      const int32_t *points = m->points + cell * m->corners;
      int positive = 0, walls = 0;
      for (int k = 0; k < m->corners; k++) {
        int64_t i = m->node[points[k]];
        v[k] = inputs[0][i * m->lanes + l];
        positive += v[k] > 0;
        walls += v[k] == 0 && m->on_boundary[i];
      }
      /* A wall at which the function is 0 is no interface. */
      if (positive && positive + walls < m->corners) sum += tamed_cut(m, points, v);
    }
    out[l] = tamed_has_nan(n, inputs[0] + l, m->lanes) ? NAN : sum;
  }
  return 0;
}
