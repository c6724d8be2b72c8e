//! Several complex numbers side by side, laid out so that the compiler uses vector instructions on them.

use std::array::from_fn;
use std::ops::{Add, Mul, Sub};

use super::super::Complex;

pub const LANES: usize = 4;

#[derive(Debug, Clone, Copy, Default)]
pub struct Lanes {
    re: [f64; LANES],
    im: [f64; LANES],
}

impl Lanes {
    /// The last is repeated to fill the lanes.
    pub fn pack(values: &[Complex]) -> Vec<Self> {
        let lanes = |chunk: &[Complex]| {
            let at = |lane: usize| chunk[lane.min(chunk.len() - 1)];
            Self { re: from_fn(|lane| at(lane).re), im: from_fn(|lane| at(lane).im) }
        };
        values.chunks(LANES).map(lanes).collect()
    }

    #[inline(always)]
    pub fn splat(value: impl Into<Complex>) -> Self {
        let value = value.into();
        Self { re: [value.re; LANES], im: [value.im; LANES] }
    }

    #[inline(always)]
    pub fn get(packed: &[Self], index: usize) -> Complex {
        Complex::new(packed[index / LANES].re[index % LANES], packed[index / LANES].im[index % LANES])
    }

    pub fn sum(self) -> Complex {
        Complex::new(self.re.iter().sum(), self.im.iter().sum())
    }

    #[inline(always)]
    pub fn recip(self) -> Self {
        let scale: [f64; LANES] = from_fn(|i| (self.re[i] * self.re[i] + self.im[i] * self.im[i]).recip());
        Self { re: from_fn(|i| self.re[i] * scale[i]), im: from_fn(|i| -self.im[i] * scale[i]) }
    }
}

impl Add for Lanes {
    type Output = Self;

    #[inline(always)]
    fn add(self, other: Self) -> Self {
        Self { re: from_fn(|i| self.re[i] + other.re[i]), im: from_fn(|i| self.im[i] + other.im[i]) }
    }
}

impl Sub for Lanes {
    type Output = Self;

    #[inline(always)]
    fn sub(self, other: Self) -> Self {
        Self { re: from_fn(|i| self.re[i] - other.re[i]), im: from_fn(|i| self.im[i] - other.im[i]) }
    }
}

impl Mul for Lanes {
    type Output = Self;

    #[inline(always)]
    fn mul(self, other: Self) -> Self {
        Self {
            re: from_fn(|i| self.re[i] * other.re[i] - self.im[i] * other.im[i]),
            im: from_fn(|i| self.re[i] * other.im[i] + self.im[i] * other.re[i]),
        }
    }
}

impl Mul<f64> for Lanes {
    type Output = Self;

    #[inline(always)]
    fn mul(self, factor: f64) -> Self {
        Self { re: from_fn(|i| self.re[i] * factor), im: from_fn(|i| self.im[i] * factor) }
    }
}
