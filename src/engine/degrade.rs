//! Applying a task's operator to a clean picture.

use crate::backend::Backend;
use crate::backend::cpu::Cpu;
use crate::error::{Error, Result};
use crate::operator::{self, Task};
use crate::picture::Picture;
use crate::plan::{Plan, Shape, Step};

impl Task {
    /// The measurement of `clean`, computed on the CPU. Super-resolution first drops up to three
    /// rows at the bottom and columns at the right, to reach a multiple of four.
    pub fn degrade(self, clean: &Picture) -> Result<Picture> {
        let [height, width] =
            [clean.height(), clean.width()].map(|size| size - size % self.scale());
        if height == 0 || width == 0 {
            let cause = format!("{}x{} is too small for {self}", clean.width(), clean.height());
            return Err(Error::picture(
                cause,
                format!("give at least {0}x{0} pixels", self.scale()),
            ));
        }
        let planes = clean.planes().chunks(clean.width() * clean.height());
        let rows = planes.flat_map(|plane| plane.chunks(clean.width()).take(height));
        let cropped: Vec<f32> = rows.flat_map(|row| &row[..width]).copied().collect();

        let mut plan = Plan::new(vec![Step::default()]);
        let x = plan.kept_planes(Shape::rgb(1, height, width));
        let y = operator::for_task(self, height, width).measure(&mut plan, x);
        plan.keep(y);
        let mut program = Cpu::new(None)?.load(plan)?;
        program.write(x, &cropped)?;
        program.run(0..1)?;
        Ok(Picture::from_planes(y.shape.width, y.shape.height, program.read(y)?))
    }
}
