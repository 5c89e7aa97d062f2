/* Standard normals as a pure function of (seed, stream, sample, step, index).

   Philox4x32-10 (Salmon, Moraes, Dror and Shaw, SC11) gives 128 bits, and Box-Muller turns them
   into a pair. Stored seeds depend on this layout: it must never change. The logarithm and the
   sine are series, because libm's do not vectorise. */

#define INLINE static inline __attribute__((always_inline))
#define BRIDGE_STREAM 0x8000u

/* 32-bit words, held in 64 bits so that vector code needs no shuffles. High halves are junk. */
typedef struct { uint64_t a, b, c, d; } tamed_words;
#define LOW 0xFFFFFFFFu

INLINE tamed_words tamed_philox_rounds(tamed_words w, uint64_t k0, uint64_t k1) {
#pragma GCC unroll 10
  for (int round = 0; round < 10; round++) {
    uint64_t p = 0xD2511F53u * (w.a & LOW), q = 0xCD9E8D57u * (w.c & LOW);
    w = (tamed_words){q >> 32 ^ w.b ^ k0, q, p >> 32 ^ w.d ^ k1, p};
    k0 += 0x9E3779B9u;
    k1 += 0xBB67AE85u;
  }
  return w;
}

void tamed_philox(uint32_t *counter, const uint32_t *key) {
  tamed_words w = tamed_philox_rounds((tamed_words){counter[0], counter[1], counter[2], counter[3]},
                                      key[0], key[1]);
  counter[0] = w.a, counter[1] = w.b, counter[2] = w.c, counter[3] = w.d;
}

INLINE double tamed_as_double(uint64_t bits) { double x; memcpy(&x, &bits, 8); return x; }
INLINE uint64_t tamed_as_bits(double x) { uint64_t bits; memcpy(&bits, &x, 8); return bits; }

/* The top 52 of 64 bits, as a number in [0, 1). */
INLINE double tamed_uniform(uint64_t high, uint64_t low) {
  return tamed_as_double((high << 32 | (low & LOW)) >> 12 | tamed_as_bits(1.0)) - 1.0;
}

/* log x = e log 2 + 2 atanh((m - 1) / (m + 1)), with m between sqrt(1/2) and sqrt(2). */
INLINE double tamed_logarithm(double x) {
  uint64_t biased =
      (tamed_as_bits(x) + tamed_as_bits(1.0) - tamed_as_bits(0.7071067811865476)) >> 52;
  double m = tamed_as_double(tamed_as_bits(x) - ((biased - 1023) << 52));
  double e = tamed_as_double(biased | tamed_as_bits(0x1p52)) - (0x1p52 + 1023);
  double s = (m - 1) / (m + 1), sum = 1.0 / 19;
#pragma GCC unroll 9
  for (int k = 17; k > 0; k -= 2) sum = sum * (s * s) + 1.0 / k;
  return e * 0.6931471805599453 + 2 * s * sum;
}

/* Adds weight times a pair of normals to first[i] and second[i], those of steps[i * stride]. */
INLINE void tamed_add_pairs_at(uint64_t seed, uint32_t stream, const int64_t *restrict steps,
                               int stride, double weight, int64_t n, const uint32_t *restrict pairs,
                               const uint32_t *restrict samples, double *restrict first,
                               double *restrict second) {
  static const double inverse_factorial[] = {
      1, 1, 1. / 2, 1. / 6, 1. / 24, 1. / 120, 1. / 720, 1. / 5040, 1. / 40320, 1. / 362880,
      1. / 3628800, 1. / 39916800, 1. / 479001600, 1. / 6227020800, 1. / 87178291200,
      1. / 1307674368000, 1. / 20922789888000};
#pragma omp simd simdlen(32)
  for (int64_t i = 0; i < n; i++) {
    uint64_t low = steps[i * stride], high = stream << 16 | low >> 32;
    low &= LOW;
    tamed_words w =
        tamed_philox_rounds((tamed_words){pairs[i], low, samples[i], high}, seed, seed >> 32);
    double radius = weight * sqrt(-2 * tamed_logarithm(tamed_uniform(w.a, w.b) + 0x1p-53));
    /* The angle is a whole number of quarter turns, plus at most an eighth. */
    double quarters = 4 * tamed_uniform(w.c, w.d), rounded = quarters + 0x1p52;
    double x = (quarters - (rounded - 0x1p52)) * 1.5707963267948966;
    double c = inverse_factorial[16], s = inverse_factorial[15];
#pragma GCC unroll 8
    for (int k = 14; k >= 0; k -= 2) c = inverse_factorial[k] - c * (x * x);
#pragma GCC unroll 7
    for (int k = 13; k >= 1; k -= 2) s = inverse_factorial[k] - s * (x * x);
    s *= x;
    uint64_t turn = tamed_as_bits(rounded),
             swap = -(turn & 1) & (tamed_as_bits(c) ^ tamed_as_bits(s));
    first[i] += radius * tamed_as_double(tamed_as_bits(c) ^ swap ^ ((turn + 1) & 2) << 62);
    second[i] += radius * tamed_as_double(tamed_as_bits(s) ^ swap ^ (turn & 2) << 62);
  }
}

static void tamed_add_pairs(uint64_t seed, uint32_t stream, int64_t step, double weight, int64_t n,
                            const uint32_t *pairs, const uint32_t *samples, double *first,
                            double *second) {
  tamed_add_pairs_at(seed, stream, &step, 0, weight, n, pairs, samples, first, second);
}

/* Each pair at a step of its own, of a stream whose steps are the scheme's or are split. */
static void tamed_normals_at(const tamed_brownian *b, const int64_t *steps, int64_t n,
                             const uint32_t *pairs, const uint32_t *samples, double *first,
                             double *second) {
  memset(first, 0, n * sizeof(double));
  memset(second, 0, n * sizeof(double));
  if (!b->split) {
    tamed_add_pairs_at(b->seed, b->stream, steps, 1, 1, n, pairs, samples, first, second);
    return;
  }
  int64_t whole[n];
  double half = sqrt(0.5);
  for (int64_t i = 0; i < n; i++) whole[i] = steps[i] / 2;
  for (int is_bridge = 1; is_bridge >= 0; is_bridge--) {
    uint32_t stream = is_bridge ? b->stream | BRIDGE_STREAM : b->stream;
    tamed_add_pairs_at(b->seed, stream, whole, 1, half, n, pairs, samples, first, second);
    for (int64_t i = 0; is_bridge && i < n; i++)
      if (steps[i] % 2) first[i] = -first[i], second[i] = -second[i];
  }
}

void tamed_normals(const tamed_brownian *b, int64_t step, int64_t n, const uint32_t *pairs,
                   const uint32_t *samples, double *first, double *second) {
  memset(first, 0, n * sizeof(double));
  memset(second, 0, n * sizeof(double));
  if (b->split) {
    double half = sqrt(0.5);
    tamed_add_pairs(b->seed, b->stream, step / 2, half, n, pairs, samples, first, second);
    tamed_add_pairs(b->seed, b->stream | BRIDGE_STREAM, step / 2, step % 2 ? -half : half, n, pairs,
                    samples, first, second);
    return;
  }
  for (int64_t k = 0; k < b->merge; k++)
    tamed_add_pairs(b->seed, b->stream, step * b->merge + k, 1 / sqrt(b->merge), n, pairs, samples,
                    first, second);
}
