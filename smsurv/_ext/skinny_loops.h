/* The loops of skinny.h, which includes this file once for each width of vector. It defines:
 *
 * TARGET                       the attribute that allows the instructions
 * NAMED(name)                  the name of a function for this width
 * VECTOR, UNALIGNED, LANES     the type of a vector, that of one in memory, and its length
 * BLOCK_HEIGHT, BLOCK_VECTORS  the largest block of a product that fits in the registers
 */

/* The block of c from (i, j), held in registers. Its last vector has only `last` lanes.
 * `height` and `vectors` are constants where this is inlined. */
TARGET INLINED void NAMED(block)(
    const Product *p, ptrdiff_t i, ptrdiff_t j, int height, int vectors, ptrdiff_t last) {
    const double *a = p->a + i * p->a_row;
    const double *b = p->b + j;
    const ptrdiff_t a_row = p->a_row, a_step = p->a_step, b_step = p->b_step, c_row = p->c_row;
    const int add = p->add;
    double *c = p->c + i * c_row + j;
    VECTOR sum[BLOCK_HEIGHT][BLOCK_VECTORS], x[BLOCK_VECTORS];
    for (int r = 0; r < height; r++)
        for (int v = 0; v < vectors; v++) {
            ptrdiff_t lanes = v < vectors - 1 ? LANES : last;
            sum[r][v] = add ? NAMED(load_first)(c + r * c_row + LANES * v, lanes) : (VECTOR){0};
        }
    for (ptrdiff_t k = p->depth; k > 0; k--, a += a_step, b += b_step) {
        for (int v = 0; v < vectors - 1; v++) x[v] = *(const UNALIGNED *)(b + LANES * v);
        x[vectors - 1] = NAMED(load_first)(b + LANES * (vectors - 1), last);
        for (int r = 0; r < height; r++)
            for (int v = 0; v < vectors; v++) sum[r][v] += a[r * a_row] * x[v];
    }
    for (int r = 0; r < height; r++)
        for (int v = 0; v < vectors; v++) {
            ptrdiff_t lanes = v < vectors - 1 ? LANES : last;
            NAMED(store_first)(c + r * c_row + LANES * v, lanes, sum[r][v]);
        }
}

/* `height` rows of c from row i. */
TARGET INLINED void NAMED(strip)(const Product *p, ptrdiff_t i, int height) {
    for (ptrdiff_t j = 0; j < p->columns; j += LANES * BLOCK_VECTORS) {
        ptrdiff_t width = p->columns - j;
        if (width > LANES * BLOCK_VECTORS) width = LANES * BLOCK_VECTORS;
        ptrdiff_t last = (width - 1) % LANES + 1;
        if (width <= LANES) NAMED(block)(p, i, j, height, 1, last);
        else if (width <= 2 * LANES) NAMED(block)(p, i, j, height, 2, last);
        else if (width <= 3 * LANES) NAMED(block)(p, i, j, height, 3, last);
        else NAMED(block)(p, i, j, height, BLOCK_VECTORS, last);
    }
}

TARGET static void NAMED(product)(const Product *p) {
    /* The strips are of nearly equal heights, since a low one would leave the processor idle. */
    ptrdiff_t strips = (p->rows + BLOCK_HEIGHT - 1) / BLOCK_HEIGHT;
    ptrdiff_t least = strips == 1 ? p->rows : p->rows / strips;
    for (ptrdiff_t i = 0; strips > 0; strips--) {
        ptrdiff_t height = least + (p->rows - i > strips * least);
        if (height == BLOCK_HEIGHT) NAMED(strip)(p, i, BLOCK_HEIGHT);
        else if (height == 1) NAMED(strip)(p, i, 1);
        else if (height == 2) NAMED(strip)(p, i, 2);
        else if (height == 3) NAMED(strip)(p, i, 3);
#if BLOCK_HEIGHT == 6
        else if (height == 4) NAMED(strip)(p, i, 4);
        else NAMED(strip)(p, i, 5);
#endif
        i += height;
    }
}

/* out[:count] = values[:count], or += if `add`. */
TARGET INLINED void NAMED(put)(double *out, ptrdiff_t count, VECTOR values, int add) {
    if (add) values += NAMED(load_first)(out, count);
    NAMED(store_first)(out, count, values);
}

/* Pairs that are not symmetric. `add` is a constant where this is inlined. */
TARGET INLINED void NAMED(rectangles)(const Pairs p, int add) {
    const ptrdiff_t width = p.right.width;
    for (ptrdiff_t i = 0; i < p.rows; i++) {
        const double *left = p.left.first + i * p.left.step;
        const double *right = p.right.first + i * p.right.step;
        double *out = p.out + (add ? p.index[i] : i) * p.out_row;
        const double weight = p.weights ? p.weights[i] : 1;
        ptrdiff_t b = 0;
        for (; b + 2 * LANES < width; b += LANES) {
            VECTOR x = weight * *(const UNALIGNED *)(right + b);
            for (ptrdiff_t a = 0; a < p.left.width; a++)
                NAMED(put)(out + a * width + b, LANES, left[a] * x, add);
        }
        /* The last one or two vectors of the right factor. */
        const ptrdiff_t whole = b + LANES < width ? LANES : 0;
        const ptrdiff_t rest = width - b - whole;
        const VECTOR x = weight * NAMED(load_first)(right + b, whole);
        const VECTOR y = weight * NAMED(load_first)(right + b + whole, rest);
        for (ptrdiff_t a = 0; a < p.left.width; a++, out += width) {
            const double scale = left[a];
            if (whole) NAMED(put)(out + b, LANES, scale * x, add);
            NAMED(put)(out + b + whole, rest, scale * y, add);
        }
    }
}

TARGET static void NAMED(triangles)(const Pairs p) {
    const int add = p.index != NULL;
    for (ptrdiff_t i = 0; i < p.rows; i++) {
        const double *left = p.left.first + i * p.left.step;
        const double *right = p.right.first + i * p.right.step;
        double *out = p.out + (add ? p.index[i] : i) * p.out_row;
        const double weight = p.weights ? p.weights[i] : 1;
        for (ptrdiff_t length = p.right.width; length > 0; out += length, length--, right++) {
            const double scale = weight * *left++;
            ptrdiff_t b = 0;
            for (; b + LANES < length; b += LANES)
                NAMED(put)(out + b, LANES, scale * *(const UNALIGNED *)(right + b), add);
            NAMED(put)(out + b, length - b, scale * NAMED(load_first)(right + b, length - b), add);
        }
    }
}

TARGET static void NAMED(put_pairs)(const Pairs *p) {
    if (p->symmetric) NAMED(triangles)(*p);
    else if (p->index) NAMED(rectangles)(*p, 1);
    else NAMED(rectangles)(*p, 0);
}

#undef TARGET
#undef NAMED
#undef VECTOR
#undef UNALIGNED
#undef LANES
#undef BLOCK_HEIGHT
#undef BLOCK_VECTORS
