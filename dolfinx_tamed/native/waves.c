/* A separable series of sines and cosines at scattered points, with no table of modes.
   Each axis's functions come from rotating the half angle pi * (x - lower) / (2 * length). */

#define POINTS 16

/* Two registers at a time: the widest that this processor has. */
#if defined(__AVX512F__)
#define WIDTH 8
#elif defined(__AVX__)
#define WIDTH 4
#else
#define WIDTH 2
#endif
typedef double tamed_vec __attribute__((vector_size(8 * WIDTH), aligned(8), may_alias));
typedef struct { tamed_vec a, b; } tamed_twin;

INLINE tamed_twin tamed_twin_at(const double *p) {
  return (tamed_twin){*(tamed_vec *)p, *(tamed_vec *)(p + WIDTH)};
}
INLINE tamed_twin tamed_add_scaled(tamed_twin s, double c, tamed_twin x) {
  return (tamed_twin){s.a + c * x.a, s.b + c * x.b};
}
INLINE tamed_twin tamed_add_product(tamed_twin s, tamed_twin x, tamed_twin y) {
  return (tamed_twin){s.a + x.a * y.a, s.b + x.b * y.b};
}

/* In the order of `Ends` in noise/box_modes.py. */
enum { TAMED_ZERO_ZERO, TAMED_FLAT_FLAT, TAMED_ZERO_FLAT, TAMED_FLAT_ZERO, TAMED_PERIODIC };

static void tamed_tabulate(int kind, int count, const double *half, tamed_twin *table) {
  for (int part = 0; part < 2; part++) {
    tamed_vec *out = (tamed_vec *)table + part, zero = {0};
    tamed_vec c = *(tamed_vec *)(half + part * WIDTH),
              s = *(tamed_vec *)(half + POINTS + part * WIDTH), next;
    tamed_vec turn_c = c * c - s * s, turn_s = 2 * c * s;
    if (kind == TAMED_ZERO_ZERO) c = turn_c, s = turn_s;
    if (kind == TAMED_FLAT_FLAT || kind == TAMED_PERIODIC) c = zero + 1, s = zero;
    if (kind == TAMED_PERIODIC)
      next = turn_c * turn_c - turn_s * turn_s, turn_s *= 2 * turn_c, turn_c = next;
    for (int k = 0; k < count; k++) {
      int sine = kind == TAMED_PERIODIC ? k && k % 2 == 0
                                        : kind == TAMED_ZERO_ZERO || kind == TAMED_ZERO_FLAT;
      out[2 * k] = sine ? s : c;
      if (kind == TAMED_PERIODIC && k % 2) continue;
      next = c * turn_c - s * turn_s, s = s * turn_c + c * turn_s, c = next;
    }
  }
}

/* Divides a table by its first entry, which it returns. Where that is zero, all the others are. */
INLINE tamed_twin tamed_factor_out(tamed_twin *table, int count) {
  tamed_twin first = table[0];
  tamed_vec a = first.a / (first.a * first.a + 1e-300), b = first.b / (first.b * first.b + 1e-300);
  for (int k = 1; k < count; k++) table[k].a *= a, table[k].b *= b;
  return first;
}

/* Sum over j and k of c[j][k] y[j] z[k], with 1 for z[0], in so many rows at once. */
INLINE tamed_twin tamed_rows(tamed_twin total, const int rows, const double *c, const tamed_twin *y,
                             const tamed_twin *z, int nz) {
  tamed_twin sum[4];
  for (int r = 0; r < rows; r++) sum[r].a = sum[r].b = c[r * nz] - (tamed_vec){0};
  for (int k = 1; k < nz; k++)
    for (int r = 0; r < rows; r++) sum[r] = tamed_add_scaled(sum[r], c[r * nz + k], z[k]);
  for (int r = 0; r < rows; r++) total = tamed_add_product(total, y[r], sum[r]);
  return total;
}

/* The whole series. Four rows at a time keep the FMA units busy. */
INLINE tamed_twin tamed_contract(const double *c, const tamed_twin *x, int nx, int ny, int nz) {
  const tamed_twin *y = x + nx, *z = y + ny;
  tamed_twin total = {0};
  for (int i = 0; i < nx; i++) {
    tamed_twin plane = {0};
    int j = 0;
    for (; j + 4 <= ny; j += 4, c += 4 * nz) plane = tamed_rows(plane, 4, c, y + j, z, nz);
    for (; j < ny; j++, c += nz) plane = tamed_rows(plane, 1, c, y + j, z, nz);
    total = tamed_add_product(total, x[i], plane);
  }
  return total;
}

/* Several series share the tables. Their coefficients, and their values, follow each other. */
void tamed_many_waves(const tamed_wave_series *s, int64_t count, const double *coefficients,
                      double *out, int64_t stride) {
  int nx = s->counts[0], ny = s->counts[1], nz = s->counts[2];
  tamed_twin *x = (tamed_twin *)s->scratch, *y = x + nx, *z = y + ny, *tables[] = {x, y, z};
  for (int64_t i = 0; i < s->n; i += 2 * WIDTH) {
    const double *half = s->half_angles + i / POINTS * 6 * POINTS + i % POINTS;
    for (int axis = 0; axis < 3; axis++)
      tamed_tabulate(s->kinds[axis], s->counts[axis], half + 2 * POINTS * axis, tables[axis]);
    tamed_twin factor = tamed_factor_out(z, nz), total;
    for (int64_t series = 0; series < count; series++) {
      const double *c = coefficients + series * nx * ny * nz;
/* A short loop pays to be unrolled. */
#define SHORT(length) \
  case length: total = tamed_contract(c, x, nx, ny, length); break;
      switch (nz) {
        SHORT(4) SHORT(5) SHORT(6) SHORT(7) SHORT(8) SHORT(10) SHORT(12)
      default: total = tamed_contract(c, x, nx, ny, nz);
      }
      total.a *= factor.a, total.b *= factor.b;
      double values[2 * WIDTH], *row = out + (series * s->n + i) * stride;
      memcpy(values, &total, sizeof values);
      for (int k = 0; k < 2 * WIDTH && i + k < s->n; k++) row[k * stride] = values[k];
    }
  }
}

void tamed_waves(const tamed_wave_series *s, const double *coefficients, double *out,
                 int64_t stride) {
  tamed_many_waves(s, 1, coefficients, out, stride);
}
