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
typedef double vec __attribute__((vector_size(8 * WIDTH), aligned(8), may_alias));
typedef struct { vec a, b; } twin;

INLINE twin twin_at(const double *p) { return (twin){*(vec *)p, *(vec *)(p + WIDTH)}; }
INLINE twin add_scaled(twin s, double c, twin x) { return (twin){s.a + c * x.a, s.b + c * x.b}; }
INLINE twin add_product(twin s, twin x, twin y) { return (twin){s.a + x.a * y.a, s.b + x.b * y.b}; }

/* In the order of `Ends` in noise/waves.py. */
enum { ZERO_ZERO, FLAT_FLAT, ZERO_FLAT, FLAT_ZERO, PERIODIC };

static void tabulate(int kind, int count, const double *half, twin *table) {
  for (int part = 0; part < 2; part++) {
    vec *out = (vec *)table + part, zero = {0};
    vec c = *(vec *)(half + part * WIDTH), s = *(vec *)(half + POINTS + part * WIDTH), next;
    vec turn_c = c * c - s * s, turn_s = 2 * c * s;
    if (kind == ZERO_ZERO) c = turn_c, s = turn_s;
    if (kind == FLAT_FLAT || kind == PERIODIC) c = zero + 1, s = zero;
    if (kind == PERIODIC)
      next = turn_c * turn_c - turn_s * turn_s, turn_s *= 2 * turn_c, turn_c = next;
    for (int k = 0; k < count; k++) {
      int sine = kind == PERIODIC ? k && k % 2 == 0 : kind == ZERO_ZERO || kind == ZERO_FLAT;
      out[2 * k] = sine ? s : c;
      if (kind == PERIODIC && k % 2) continue;
      next = c * turn_c - s * turn_s, s = s * turn_c + c * turn_s, c = next;
    }
  }
}

/* Sum over j and k of c[j][k] y[j] z[k]. Four rows at a time keep the FMA units busy. */
INLINE twin contract(const double *c, const twin *y, int ny, const twin *z, int nz) {
  twin total = {0};
  int j = 0;
  for (; j + 4 <= ny; j += 4) {
    twin sum[4] = {0};
    for (int k = 0; k < nz; k++)
      for (int r = 0; r < 4; r++) sum[r] = add_scaled(sum[r], c[(j + r) * nz + k], z[k]);
    for (int r = 0; r < 4; r++) total = add_product(total, y[j + r], sum[r]);
  }
  for (; j < ny; j++) {
    twin sum = {0};
    for (int k = 0; k < nz; k++) sum = add_scaled(sum, c[j * nz + k], z[k]);
    total = add_product(total, y[j], sum);
  }
  return total;
}

void waves(const wave_series *s, const double *coefficients, double *out, int64_t stride) {
  int nx = s->counts[0], ny = s->counts[1], nz = s->counts[2];
  twin *x = (twin *)s->scratch, *y = x + nx, *z = y + ny, *tables[] = {x, y, z};
  for (int64_t i = 0; i < s->n; i += 2 * WIDTH) {
    const double *half = s->half_angles + i / POINTS * 6 * POINTS + i % POINTS;
    for (int axis = 0; axis < 3; axis++)
      tabulate(s->kinds[axis], s->counts[axis], half + 2 * POINTS * axis, tables[axis]);
    twin total = {0};
    for (int k = 0; k < nx; k++)
      total = add_product(total, x[k], contract(coefficients + (int64_t)k * ny * nz, y, ny, z, nz));
    double values[2 * WIDTH];
    memcpy(values, &total, sizeof values);
    for (int k = 0; k < 2 * WIDTH && i + k < s->n; k++) out[(i + k) * stride] = values[k];
  }
}
