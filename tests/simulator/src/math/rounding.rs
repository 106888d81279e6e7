//! The four rounding modes, on a host that rounds to nearest.

use super::half;

#[derive(Clone, Copy, PartialEq)]
pub enum Rounding {
    Nearest,
    Zero,
    Down,
    Up,
}

impl Rounding {
    pub fn to_integer(self, value: f64) -> f64 {
        match self {
            Self::Nearest => value.round_ties_even(),
            Self::Zero => value.trunc(),
            Self::Down => value.floor(),
            Self::Up => value.ceil(),
        }
    }

    /// Rounds the exact sum of `a` and `b`.
    pub fn sum_to_f32(self, a: f64, b: f64) -> f32 {
        // Negating twice makes an exact cancellation -0, as rounding down requires.
        let sum = if self == Self::Down { -(-a - b) } else { a + b };
        // Knuth's two-sum finds what the addition lost. If it lost anything, rounding to odd keeps
        // the sum off every f32 and every tie between two.
        let lost = (a - (sum - (sum - a))) + (b - (sum - a));
        let odd = match sum.to_bits() & 1 {
            0 if lost > 0.0 => sum.next_up(),
            0 if lost < 0.0 => sum.next_down(),
            _ => sum,
        };
        self.to_f32(odd)
    }

    pub fn to_f32(self, value: f64) -> f32 {
        let nearest = value as f32;
        f32::from_bits(nearest.to_bits().wrapping_add_signed(self.step(value, nearest.into())))
    }

    pub fn to_f16(self, value: f64) -> u32 {
        let nearest = half::from_f32(half::round_to_odd(value));
        nearest.wrapping_add_signed(self.step(value, half::to_f32(nearest).into()))
    }

    /// How many units in the last place to add to the magnitude of `nearest`.
    fn step(self, value: f64, nearest: f64) -> i32 {
        let away_from_zero = match self {
            Self::Nearest => return 0,
            Self::Zero => false,
            Self::Down => value < 0.0,
            Self::Up => value > 0.0,
        };
        match away_from_zero {
            true => (nearest.abs() < value.abs()).into(),
            false => -i32::from(nearest.abs() > value.abs()),
        }
    }
}
