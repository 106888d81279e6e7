// The update that ends a sampling step, in place and in one launch: the bridge's mean, the
// guidance (lifted from the measurement's size on the way) and the noise.

#include "philox.cuh"
#include "separable.cuh"

constexpr unsigned kBridgeStream = 0;

struct BridgeArgs {
    SeparableMap lift;      // applied to `guidance` if it has taps
    const float* guidance;  // or null
    const float* estimate;
    float* state;
    Steps steps;
    uint64_t seed;
    Extent extent;
};

extern "C" __global__ void __launch_bounds__(kPlaneThreads) bridge(const BridgeArgs args) {
    const int y = pixel_row(), x = pixel_column();
    const bool inside = args.extent.contains(y, x);
    const Step step = args.steps.current();
    PixelNoise noise = {};
    if (step.noise != 0.0f)
        noise = PixelNoise::draw(args.seed, kBridgeStream, *args.steps.counter, y, x);

#pragma unroll
    for (int colour = 0; colour < kColours; ++colour) {
        const int plane = blockIdx.z * kColours + colour;
        const int64_t at = args.extent.at(plane, y, x);
        float guidance = 0.0f;
        if (args.lift.down.taps > 0) {
            guidance = args.lift.apply(args.guidance, plane);
        } else if (args.guidance && inside) {
            guidance = args.guidance[at];
        }
        if (inside) {
            args.state[at] = step.next_estimate * args.estimate[at] +
                             step.next_state * args.state[at] + step.next_guidance * guidance +
                             step.noise * noise.at[colour];
        }
    }
}

struct AdvanceArgs {
    int* counter;
};

// A launch of its own, because every block of `bridge` reads the counter.
extern "C" __global__ void advance(const AdvanceArgs args) {
    ++*args.counter;
}
