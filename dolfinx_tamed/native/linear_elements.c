/* M and K of linear elements on straight simplices, with their pattern, a row at a time. */

#define NODE(cell, corner) s->cells[(int64_t)(cell) * 8 + (corner)]
#define EACH_CORNER(k) for (int k = 0; k < CORNERS; k++)
#define EACH_CELL_AT(row, j) for (int64_t j = s->first[row]; j < s->first[row + 1]; j++)

typedef struct {
  double x, y, z;
} tamed_arrow;

static inline double tamed_dot(tamed_arrow a, tamed_arrow b) {
  return a.x * b.x + a.y * b.y + a.z * b.z;
}

static inline tamed_arrow tamed_cross(tamed_arrow a, tamed_arrow b) {
  return (tamed_arrow){a.y * b.z - a.z * b.y, a.z * b.x - a.x * b.z, a.x * b.y - a.y * b.x};
}

/* The cell's measure. The gradient of each corner's function is its arrow over `divisor`. Cross
   products keep the digits of a thin cell, which the Gram matrix of its edges would lose. */
static inline double tamed_gradients(const tamed_simplices *s, int64_t cell, tamed_arrow *g,
                                     double *divisor) {
  const int32_t *v = &NODE(cell, 4);
  const tamed_arrow *x = (const tamed_arrow *)s->x, o = x[v[0]];
  tamed_arrow e[4] = {0};
  EACH_CORNER(k) e[k] = (tamed_arrow){x[v[k]].x - o.x, x[v[k]].y - o.y, x[v[k]].z - o.z};
  tamed_arrow normal = tamed_cross(e[1], e[2]);
  double measure;
  if (CORNERS == 4) {
    g[1] = tamed_cross(e[2], e[3]), g[2] = tamed_cross(e[3], e[1]), g[3] = normal;
    measure = fabs(*divisor = tamed_dot(normal, e[3])) / 6;
  } else if (CORNERS == 3) {
    g[1] = tamed_cross(e[2], normal), g[2] = tamed_cross(normal, e[1]), g[3] = e[0];
    measure = sqrt(*divisor = tamed_dot(normal, normal)) / 2;
  } else {
    g[1] = e[1], g[2] = g[3] = e[0];
    measure = sqrt(*divisor = tamed_dot(e[1], e[1]));
  }
  g[0] = (tamed_arrow){-g[1].x - g[2].x - g[3].x, -g[1].y - g[2].y - g[3].y,
                       -g[1].z - g[2].z - g[3].z};
  return measure;
}

static inline int32_t tamed_lowest(const tamed_simplices *s, const int32_t *v) {
  int32_t lowest = s->rows;
  EACH_CORNER(k) lowest = s->nodes[v[k]] < lowest ? s->nodes[v[k]] : lowest;
  return lowest;
}

/* Puts the cells in the order of their nodes, or each row would miss the cache. */
static void tamed_sort_cells(const tamed_simplices *s) {
  const int32_t *end = s->vertices + s->count * CORNERS;
  for (const int32_t *v = s->vertices; v < end; v += CORNERS) s->first[tamed_lowest(s, v) + 1]++;
  for (int64_t row = 0; row < s->rows; row++) s->first[row + 1] += s->first[row];
  for (const int32_t *v = s->vertices; v < end; v += CORNERS) {
    int64_t cell = s->first[tamed_lowest(s, v)]++;
    EACH_CORNER(k) NODE(cell, k) = s->nodes[v[k]], NODE(cell, 4 + k) = v[k];
  }
  memset(s->first, 0, (s->rows + 2) * sizeof *s->first);
}

/* Lists the cells around each row's node, and counts the row's entries. `seen` starts at -1. */
void tamed_count_entries(const tamed_simplices *s, int64_t *lengths) {
  tamed_sort_cells(s);
  for (int64_t cell = 0; cell < s->count; cell++)
    EACH_CORNER(k) if (NODE(cell, k) < s->rows) s->first[NODE(cell, k) + 2]++;
  for (int64_t row = 0; row < s->rows; row++) s->first[row + 2] += s->first[row + 1];
  for (int64_t cell = 0; cell < s->count; cell++)
    EACH_CORNER(k) if (NODE(cell, k) < s->rows) s->around[s->first[NODE(cell, k) + 1]++] = cell;
  for (int64_t row = 0; row < s->rows; row++)
    EACH_CELL_AT(row, j) EACH_CORNER(k) {
      int32_t node = NODE(s->around[j], k);
      lengths[row] += s->seen[node] != row;
      s->seen[node] = row;
    }
}

/* `seen` starts at -1 again, and the values at 0. Each row's columns come out sorted. */
void tamed_fill_entries(const tamed_simplices *s, const int32_t *starts, int32_t *columns,
                        double *mass, double *stiffness) {
  const double share = 1.0 / (CORNERS * (CORNERS + 1));
  for (int64_t row = 0; row < s->rows; row++) {
    int32_t start = starts[row], end = start;
    EACH_CELL_AT(row, j) EACH_CORNER(k) {
      int32_t node = NODE(s->around[j], k), place;
      if (s->seen[node] >= start) continue;
      for (place = end++; place > start && columns[place - 1] > node; place--)
        columns[place] = columns[place - 1];
      columns[place] = node, s->seen[node] = start;
    }
    for (int32_t place = start; place < end; place++) s->seen[columns[place]] = place;
    EACH_CELL_AT(row, j) {
      int64_t cell = s->around[j];
      if (j > s->first[row] && cell == s->around[j - 1]) continue; /* it spans a whole period */
      tamed_arrow g[4];
      double divisor, measure = tamed_gradients(s, cell, g, &divisor);
      double factor = measure / divisor / divisor;
      EACH_CORNER(own) if (NODE(cell, own) == row) EACH_CORNER(k) {
        int32_t place = s->seen[NODE(cell, k)];
        mass[place] += measure * share * (1 + (k == own));
        stiffness[place] += factor * tamed_dot(g[own], g[k]);
      }
    }
  }
}
