//! A warp's registers, stored as rows of 32 lanes so that an instruction is one vectorised loop.

use bytemuck::{Pod, Zeroable};

pub const LANES: usize = 32;

/// A set of lanes, with lane 0 in the lowest bit.
pub type Mask = u32;
pub const ALL_LANES: Mask = !0;

/// The members of `lanes`, lowest first.
#[inline(always)]
pub fn each_lane(mut lanes: Mask) -> impl Iterator<Item = usize> {
    std::iter::from_fn(move || {
        let lane = (lanes != 0).then(|| lanes.trailing_zeros() as usize)?;
        lanes &= lanes - 1;
        Some(lane)
    })
}

/// One 32-bit word for each lane.
#[derive(Clone, Copy, Debug, Default, PartialEq, Pod, Zeroable)]
#[repr(C, align(64))]
pub struct Row(pub [u32; LANES]);

impl Row {
    #[inline(always)]
    pub fn from_fn(mut word: impl FnMut(usize) -> u32) -> Self {
        let mut row = Self::default();
        for lane in 0..LANES {
            row.0[lane] = word(lane);
        }
        row
    }
}

/// Where an operand is read. A constant or a special register has a slot like any other.
#[derive(Clone, Copy, Default)]
pub struct Source {
    pub low: u32,
    pub high: u32,
    /// How many top bits of the low word lie outside the operand's type. They may hold anything,
    /// and a read extends the value over them.
    pub spare_bits: u8,
    /// For `!p`.
    pub negated: bool,
}

/// Where a result is written.
#[derive(Clone, Copy)]
pub struct Target {
    pub low: u32,
    pub high: Option<u32>,
}

/// A Rust type in which an instruction computes. The 32-bit integers also serve for narrower ones.
pub trait Value: Copy + Default + 'static {
    fn from_words(low: u32, high: u32, source: Source) -> Self;
    /// The bits, extended to the width of the widest register.
    fn extended(self) -> u64;
}

macro_rules! value {
    ($type:ty, |$low:pat, $high:pat, $source:pat_param| $read:expr, |$value:ident| $write:expr) => {
        impl Value for $type {
            #[inline(always)]
            fn from_words($low: u32, $high: u32, $source: Source) -> Self {
                $read
            }

            #[inline(always)]
            fn extended(self) -> u64 {
                let $value = self;
                $write
            }
        }
    };
}

value!((), |_, _, _| (), |_unused| 0);
value!(bool, |low, _, source| (low & 1 == 1) != source.negated, |it| it.into());
value!(u32, |low, _, source| low << source.spare_bits >> source.spare_bits, |it| it.into());
value!(i32, |low, _, source| (low as i32) << source.spare_bits >> source.spare_bits, |it| it
    as u64);
value!(u64, |low, high, _| u64::from(high) << 32 | u64::from(low), |it| it);
value!(i64, |low, high, _| i64::from(high) << 32 | i64::from(low), |it| it as u64);
value!(f32, |low, _, _| f32::from_bits(low), |it| it.to_bits().into());
value!(f64, |low, high, source| f64::from_bits(u64::from_words(low, high, source)), |it| it
    .to_bits());

pub struct Registers(Vec<Row>);

impl Registers {
    pub fn new(slots: u32) -> Self {
        Self(vec![Row::default(); slots as usize])
    }

    #[inline(always)]
    pub fn row(&self, slot: u32) -> &Row {
        &self.0[slot as usize]
    }

    #[inline(always)]
    pub fn set_row(&mut self, slot: u32, lanes: Mask, new: &Row) {
        let row = &mut self.0[slot as usize];
        if lanes == ALL_LANES {
            *row = *new;
        } else {
            *row = Row::from_fn(|lane| {
                let chosen = (lanes >> lane & 1).wrapping_neg();
                new.0[lane] & chosen | row.0[lane] & !chosen
            });
        }
    }

    #[inline(always)]
    pub fn read<T: Value>(&self, source: Source) -> [T; LANES] {
        let (low, high) = (self.row(source.low), self.row(source.high));
        let mut values = [T::default(); LANES];
        for (lane, value) in values.iter_mut().enumerate() {
            *value = T::from_words(low.0[lane], high.0[lane], source);
        }
        values
    }

    /// Sets `target` in `lanes`. `value` is called for every lane, active or not.
    #[inline(always)]
    pub fn write<T: Value>(&mut self, target: Target, lanes: Mask, value: impl Fn(usize) -> T) {
        let mut values = [T::default(); LANES];
        for (lane, slot) in values.iter_mut().enumerate() {
            *slot = value(lane);
        }
        self.set_row(target.low, lanes, &Row::from_fn(|lane| values[lane].extended() as u32));
        if let Some(high) = target.high {
            self.set_row(high, lanes, &Row::from_fn(|lane| (values[lane].extended() >> 32) as u32));
        }
    }

    /// The lanes in which `predicate` holds.
    #[inline(always)]
    pub fn mask(&self, predicate: Source) -> Mask {
        let words = self.row(predicate.low).0.iter().enumerate();
        let set = words.fold(0, |mask, (lane, word)| mask | (word & 1).wrapping_neg() & 1 << lane);
        if predicate.negated { !set } else { set }
    }
}
