//! Conversions of f16, held in the low 16 bits of a word. They choose between values instead of
//! branching, so that a loop over lanes vectorises.

const SIGN: u32 = 0x8000;
const INFINITY: u32 = 0x7C00;
const NAN: u32 = 0x7FFF;
/// How many more fraction bits f32 has.
const EXTRA_BITS: u32 = 13;
/// The difference between the exponent biases, in the position of f32's exponent.
const REBIAS: u32 = (127 - 15) << 23;
pub const SMALLEST_NORMAL: f32 = 1.0 / (1 << 14) as f32;
const SMALLEST_SUBNORMAL: f32 = 1.0 / (1 << 24) as f32;

/// The value of the low half of `word`.
#[inline(always)]
pub fn to_f32(word: u32) -> f32 {
    let magnitude = word & (SIGN - 1);
    let bits = match magnitude {
        ..0x400 => (magnitude as i32 as f32 * SMALLEST_SUBNORMAL).to_bits(),
        INFINITY.. => magnitude << EXTRA_BITS | f32::INFINITY.to_bits(),
        _ => (magnitude << EXTRA_BITS) + REBIAS,
    };
    f32::from_bits(bits | (word & SIGN) << 16)
}

/// The nearest f16, ties to even.
#[inline(always)]
pub fn from_f32(value: f32) -> u32 {
    let size = value.abs();
    // The unit in the last place of 0.5 is the smallest subnormal f16, so the sum rounds.
    let subnormal = (size + 0.5).to_bits().wrapping_sub(0.5_f32.to_bits());
    let below_half = (1 << (EXTRA_BITS - 1)) - 1 + (size.to_bits() >> EXTRA_BITS & 1);
    let normal = (size.to_bits() + below_half).wrapping_sub(REBIAS) >> EXTRA_BITS;
    let magnitude = if size < SMALLEST_NORMAL { subnormal } else { normal.min(INFINITY) };
    if value.is_nan() { NAN } else { magnitude | value.to_bits() >> 16 & SIGN }
}

/// The f32 towards zero, made odd if it is inexact. It rounds to the same f16 as `value` does.
#[inline(always)]
pub fn round_to_odd(value: f64) -> f32 {
    let near = value as f32;
    let truncated = near.to_bits() - u32::from(f64::from(near).abs() > value.abs());
    f32::from_bits(truncated | u32::from(f64::from(near) != value))
}

#[cfg(test)]
mod tests {
    use half::f16;

    use super::*;

    #[test]
    fn every_value_widens_as_in_the_half_crate() {
        for bits in 0..=u16::MAX {
            let (got, want) =
                (to_f32(u32::from(bits) | 0xABCD_0000), f16::from_bits(bits).to_f32());
            assert!(got.to_bits() == want.to_bits() || got.is_nan() && want.is_nan(), "{bits:#x}");
        }
    }

    #[test]
    fn values_around_every_tie_narrow_as_in_the_half_crate() {
        for tie in (0..=u32::MAX).step_by(1 << (EXTRA_BITS - 1)) {
            for value in [tie.wrapping_sub(1), tie, tie + 1].map(f32::from_bits) {
                let want = if value.is_nan() { NAN } else { f16::from_f32(value).to_bits().into() };
                assert_eq!(from_f32(value), want, "{value:e}");
            }
        }
    }

    #[test]
    fn a_double_is_rounded_once() {
        let tie = 1.0 + 0.5_f64.powi(11);
        let rounded = [tie.next_down(), tie, tie.next_up()].map(|it| from_f32(round_to_odd(it)));
        assert_eq!(rounded, [0x3C00, 0x3C00, 0x3C01]);
    }
}
