//! Pictures larger than a tile. The state, the operator and the update cover the whole picture and
//! stay on the host; only the network runs on the device, a batch of tiles at a time.

use super::restorer::Restorer;
use super::tiling::{Tiles, Weighting};
use super::worker::Progress;
use crate::backend::Program;
use crate::backend::cpu::CpuProgram;
use crate::error::{Error, Result};
use crate::operator::Measurement;
use crate::plan::Buffer;
use crate::sampler::{PicturePlan, TilePlan};

struct TiledPicture {
    tiles: Tiles,
    buffers: PicturePlan,
    program: CpuProgram,
}

pub struct TiledRun<'a> {
    restorer: &'a Restorer,
    pictures: Vec<TiledPicture>,
}

impl<'a> TiledRun<'a> {
    pub fn new(restorer: &'a Restorer, measurements: &[&Measurement]) -> Result<Self> {
        let start = |&measurement: &&Measurement| {
            let buffers = restorer.sampler.picture_plan(&restorer.degradation, &measurement.frame);
            let mut program = restorer.host.load_on_host(&buffers.plan).map_err(|error| {
                // Neither a smaller batch nor another card would help.
                Error::picture(
                    error.cause(),
                    "cut the picture into parts, or use a machine with more memory",
                )
            })?;
            restorer.sampler.fill(&buffers.inputs, &[measurement], |buffer, values| {
                program.write(buffer, values)
            })?;
            Ok(TiledPicture {
                tiles: Tiles::new(restorer.tile, measurement.frame.height, measurement.frame.width),
                buffers,
                program,
            })
        };
        Ok(Self { restorer, pictures: measurements.iter().map(start).collect::<Result<_>>()? })
    }

    /// `passes` are the programs for estimates and, under the deep method, for pulling back.
    pub fn run(
        mut self,
        passes: &mut [Option<(Box<dyn Program>, TilePlan)>; 2],
        progress: Progress,
    ) -> Result<Vec<Vec<f32>>> {
        let [Some((estimate, estimate_plan)), pull_back] = passes else {
            unreachable!("every method estimates")
        };
        for step in 0..self.restorer.sampler.nfe {
            self.pass(&mut **estimate, estimate_plan, step, progress)?;
            for picture in &mut self.pictures {
                picture.program.run_ops(step, 0..picture.buffers.plan.ops().len() - 1);
            }
            // The direction needs every tile's estimate, so this pass runs each tile forward again.
            if let Some((program, plan)) = pull_back {
                self.pass(&mut **program, plan, step, &mut |_| progress(0))?;
            }
            for picture in &mut self.pictures {
                let count = picture.buffers.plan.ops().len();
                picture.program.run_ops(step, count - 1..count);
            }
        }
        self.pictures
            .into_iter()
            .map(|mut picture| picture.program.read(picture.buffers.inputs.state))
            .collect()
    }

    /// Estimates are cut plainly and blended. Pulling back is the adjoint: it cuts by the blend's
    /// weights and adds plainly.
    fn pass(
        &mut self,
        program: &mut dyn Program,
        plan: &TilePlan,
        step: usize,
        progress: Progress,
    ) -> Result<()> {
        let pulls_back = plan.direction.is_some();
        let target = |buffers: &PicturePlan| {
            buffers
                .deep
                .filter(|_| pulls_back)
                .map_or(buffers.estimate, |[_, pulled_back]| pulled_back)
        };
        self.pictures
            .iter_mut()
            .for_each(|picture| picture.program.view(target(&picture.buffers)).fill(0.0));

        let shape = plan.state.shape;
        let tile_values = shape.elements() / shape.batch;
        let counts = self.pictures.iter().map(|picture| picture.tiles.count()).enumerate();
        let all: Vec<_> = counts
            .flat_map(|(picture, count)| (0..count).map(move |tile| (picture, tile)))
            .collect();
        let mut values = vec![0.0; shape.elements()];
        for batch in all.chunks(shape.batch) {
            let mut upload = |to: Option<Buffer>,
                              from: fn(&PicturePlan) -> Option<Buffer>,
                              weighting| {
                let Some(to) = to else { return Ok(()) };
                for (&(picture, tile), values) in batch.iter().zip(values.chunks_mut(tile_values)) {
                    let TiledPicture { tiles, buffers, program } = &mut self.pictures[picture];
                    tiles.cut(
                        tile,
                        program.view(from(buffers).expect("both plans come from one sampler")),
                        values,
                        weighting,
                    );
                }
                program.write(to, &values)
            };
            upload(Some(plan.state), |buffers| Some(buffers.inputs.state), Weighting::Plain)?;
            upload(plan.condition, |buffers| buffers.inputs.condition, Weighting::Plain)?;
            upload(plan.direction, |buffers| Some(buffers.deep?[0]), Weighting::Blended)?;
            program.run(step..step + 1)?;

            let weighting = if pulls_back { Weighting::Plain } else { Weighting::Blended };
            for (&(picture, tile), values) in
                batch.iter().zip(program.read(plan.output)?.chunks(tile_values))
            {
                let TiledPicture { tiles, buffers, program } = &mut self.pictures[picture];
                tiles.add(tile, values, program.view(target(buffers)), weighting);
            }
            progress(batch.len())?;
        }
        Ok(())
    }
}
