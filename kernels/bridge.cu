// The update that ends a sampling step, in place and in one launch: the bridge's mean, the
// guidance (lifted from the measurement's size on the way), the noise and inpainting's mask.

#include "philox.cuh"
#include "separable.cuh"

struct BridgeArgs {
    SeparableMap lift;      // applied to `guidance` if it has taps
    const float* guidance;  // or null
    const float* estimate;
    const float* start;  // or null
    const float* known;  // one plane: 1 where the state is reset to `start`; or null
    float* state;
    Steps steps;
    uint64_t seed;
    Extent extent;
};

extern "C" __global__ void __launch_bounds__(kPlaneThreads, 4) bridge(const BridgeArgs args) {
    const int y = pixel_row(), x = pixel_column();
    const bool inside = args.extent.contains(y, x);
    Step step = args.steps.current();
    unsigned stream = kBridgeStream;
    if (args.known && inside && args.known[args.extent.at(blockIdx.z, y, x)] != 0.0f) {
        const float known_noise = step.known_noise;
        step = {};
        step.next_start = 1.0f, step.noise = known_noise, stream = kKnownStream;
    }
    PixelNoise noise = {};
    if (step.noise != 0.0f) noise = PixelNoise::draw(args.seed, stream, *args.steps.counter, y, x);

#pragma unroll
    for (int colour = 0; colour < kColours; ++colour) {
        const int plane = blockIdx.z * kColours + colour;
        const int64_t at = args.extent.at(plane, y, x);
        const auto read = [&](const float* planes) { return planes && inside ? planes[at] : 0.0f; };
        const bool lifts = args.lift.down.taps > 0;
        const float guidance = lifts ? args.lift.apply(args.guidance, plane) : read(args.guidance);
        const float next = step.next_estimate * read(args.estimate) +
                           step.next_state * read(args.state) + step.next_start * read(args.start) +
                           step.next_guidance * guidance + step.noise * noise.at[colour];
        if (inside) args.state[at] = next;
    }
}

struct AdvanceArgs {
    int* counter;
};

// A launch of its own, because every block of `bridge` reads the counter.
extern "C" __global__ void advance(const AdvanceArgs args) {
    ++*args.counter;
}
