//! Plain loops, which the compiler turns into the target's baseline vectors.

use super::{LANES, Simd, Vector, arithmetic};

#[derive(Clone, Copy)]
pub struct Portable(Vector);

impl Portable {
    #[inline(always)]
    fn zip(mut self, other: Self, combine: impl Fn(f32, f32) -> f32) -> Self {
        for (lane, other) in self.0.0.iter_mut().zip(other.0.0) {
            *lane = combine(*lane, other);
        }
        self
    }
}

arithmetic!(
    Portable,
    Add add |a, b| a.zip(b, |a, b| a + b),
    Sub sub |a, b| a.zip(b, |a, b| a - b),
    Mul mul |a, b| a.zip(b, |a, b| a * b),
    Div div |a, b| a.zip(b, |a, b| a / b)
);

impl Simd for Portable {
    const REGISTERS: usize = if cfg!(target_arch = "aarch64") { 8 } else { 4 };

    #[inline(always)]
    fn splat(value: f32) -> Self {
        Self(Vector([value; _]))
    }

    #[inline(always)]
    fn load(source: &Vector) -> Self {
        Self(*source)
    }

    #[inline(always)]
    fn to_vector(self) -> Vector {
        self.0
    }

    #[inline(always)]
    fn mul_add(self, factor: Self, addend: Self) -> Self {
        // Without the instruction, `f32::mul_add` is a slow library call.
        if cfg!(any(target_arch = "aarch64", target_feature = "fma")) {
            Self(Vector(std::array::from_fn(|i| self.0.0[i].mul_add(factor.0.0[i], addend.0.0[i]))))
        } else {
            self * factor + addend
        }
    }

    #[inline(always)]
    fn max(self, other: Self) -> Self {
        self.zip(other, |a, b| if a > b { a } else { b })
    }

    #[inline(always)]
    fn min(self, other: Self) -> Self {
        self.zip(other, |a, b| if a < b { a } else { b })
    }

    #[inline(always)]
    fn interleave(self, other: Self) -> [Self; 2] {
        let lane = |at: usize| [self.0.0[at / 2], other.0.0[at / 2]][at % 2];
        [0, LANES].map(|first| Self(Vector(std::array::from_fn(|at| lane(first + at)))))
    }

    #[inline(always)]
    fn low_bits_to_exponent(self) -> Self {
        self.zip(self, |a, _| f32::from_bits(a.to_bits() << 23))
    }
}
