// output = scale * map(input) + addend, on every plane: the operators of super-resolution, their
// adjoints and pseudo-inverses, and the residual `y - A x`.

#include "separable.cuh"

struct SeparableArgs {
    SeparableMap map;
    const float* input;
    const float* addend;  // or null
    float* output;
    float scale;
    int unused;
};

// blockIdx.z counts planes.
extern "C" __global__ void __launch_bounds__(kPlaneThreads) separable(const SeparableArgs args) {
    const float value = args.scale * args.map.apply(args.input, blockIdx.z);
    const Extent extent{args.map.down.outputs, args.map.across.outputs};
    if (!extent.contains(pixel_row(), pixel_column())) return;
    const int64_t at = extent.at(blockIdx.z, pixel_row(), pixel_column());
    args.output[at] = args.addend ? value + args.addend[at] : value;
}
