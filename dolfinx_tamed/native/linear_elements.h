/* The declarations of linear_elements.c, which cffi reads too. */

typedef struct {
  int64_t rows, count; /* the nodes that get a row, and the cells */
  const int32_t *vertices; /* of each cell */
  const int32_t *nodes;    /* of each vertex */
  const double *x;         /* three for each vertex */
  int64_t *first;          /* where each row's cells start in `around`: rows + 2 zeros */
  int32_t *around;
  int32_t *cells; /* scratch: room for four nodes and four vertices of each cell */
  int32_t *seen;  /* scratch, for each node */
} tamed_simplices;

void tamed_count_entries(const tamed_simplices *s, int64_t *lengths);
void tamed_fill_entries(const tamed_simplices *s, const int32_t *starts, int32_t *columns,
                        double *mass, double *stiffness);
