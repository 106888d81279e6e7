// A sparse 2-D filter on planes, for blurs that do not separate. A block stages its tile with the
// filter's halo, zero outside the picture, and every thread walks the same list of taps.

#include "planes.cuh"

struct alignas(8) Tap {
    int offset;  // in the staged tile
    float weight;
};

struct CorrelateArgs {
    const float* input;
    const Tap* taps;
    float* output;
    Extent input_extent, output_extent;
    Extent staged;  // the tile and its halo
    int top, left;  // of the staged tile, from the output tile's corner
    int tap_count;
    int unused;
};

// blockIdx.z counts planes.
extern "C" __global__ void __launch_bounds__(kPlaneThreads) correlate(const CorrelateArgs args) {
    extern __shared__ float staged[];
    for (int row = threadIdx.y; row < args.staged.height; row += kPlaneRows) {
        for (int column = threadIdx.x; column < args.staged.width; column += kPlaneColumns) {
            const int y = blockIdx.y * kPlaneRows + args.top + row,
                      x = blockIdx.x * kPlaneColumns + args.left + column;
            const bool inside = args.input_extent.contains(y, x);
            staged[row * args.staged.width + column] =
                inside ? __ldg(args.input + args.input_extent.at(blockIdx.z, y, x)) : 0.0f;
        }
    }
    __syncthreads();
    if (!args.output_extent.contains(pixel_row(), pixel_column())) return;

    const float* window = staged + threadIdx.y * args.staged.width + threadIdx.x;
    float sum = 0.0f;
#pragma unroll 4
    for (int i = 0; i < args.tap_count; ++i) {
        const Tap tap = args.taps[i];
        sum = fmaf(tap.weight, window[tap.offset], sum);
    }
    args.output[args.output_extent.at(blockIdx.z, pixel_row(), pixel_column())] = sum;
}
