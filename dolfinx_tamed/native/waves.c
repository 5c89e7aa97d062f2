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

/* Sum over j and k of c[j][k] y[j] z[k]. Four rows at a time keep the FMA units busy. */
INLINE tamed_twin tamed_contract(const double *c, const tamed_twin *y, int ny, const tamed_twin *z,
                                 int nz) {
  tamed_twin total = {0};
  int j = 0;
  for (; j + 4 <= ny; j += 4) {
    tamed_twin sum[4] = {0};
    for (int k = 0; k < nz; k++)
      for (int r = 0; r < 4; r++) sum[r] = tamed_add_scaled(sum[r], c[(j + r) * nz + k], z[k]);
    for (int r = 0; r < 4; r++) total = tamed_add_product(total, y[j + r], sum[r]);
  }
  for (; j < ny; j++) {
    tamed_twin sum = {0};
    for (int k = 0; k < nz; k++) sum = tamed_add_scaled(sum, c[j * nz + k], z[k]);
    total = tamed_add_product(total, y[j], sum);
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
    const double *c = coefficients;
    for (int64_t series = 0; series < count; series++) {
      tamed_twin total = {0};
      for (int k = 0; k < nx; k++, c += ny * nz)
        total = tamed_add_product(total, x[k], tamed_contract(c, y, ny, z, nz));
      double values[2 * WIDTH], *row = out + (series * s->n + i) * stride;
      memcpy(values, &total, sizeof values);
      if (stride == 1 && i + 2 * WIDTH <= s->n) memcpy(row, values, sizeof values);
      else for (int k = 0; k < 2 * WIDTH && i + k < s->n; k++) row[k * stride] = values[k];
    }
  }
}

void tamed_waves(const tamed_wave_series *s, const double *coefficients, double *out,
                 int64_t stride) {
  tamed_many_waves(s, 1, coefficients, out, stride);
}
