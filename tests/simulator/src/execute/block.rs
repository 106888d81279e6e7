//! Runs a block's warps from barrier to barrier.

use super::warp::Warp;
use super::{Launch, coordinates, volume};
use crate::error::{Code, Result};
use crate::isa::{Action, Preset, Reduction, Special};
use crate::machine::{
    ALL_LANES, AsyncCopies, GlobalMemory, LANES, Machine, Registers, Row, SharedMemory,
};
use crate::report::Counters;

/// The storage for one block, which a host thread reuses for every block that it runs.
pub struct Block<'a> {
    launch: &'a Launch,
    global: &'a GlobalMemory,
    shared: SharedMemory,
    warps: Vec<WarpState>,
    pub counters: Counters,
}

struct WarpState {
    control: Warp,
    registers: Registers,
    copies: AsyncCopies,
    /// Each lane's thread index, by axis.
    threads: [Row; 3],
}

impl<'a> Block<'a> {
    pub fn new(launch: &'a Launch, global: &'a GlobalMemory) -> Self {
        let warp = |first_thread: u64| WarpState {
            control: Warp::default(),
            registers: Registers::new(launch.kernel.slots),
            copies: AsyncCopies::default(),
            threads: [0, 1, 2].map(|axis| {
                Row::from_fn(|lane| coordinates(first_thread + lane as u64, launch.block)[axis])
            }),
        };
        let warps: Vec<_> = (0..volume(launch.block)).step_by(LANES).map(warp).collect();
        let shared_bytes = launch.kernel.static_shared_bytes + launch.dynamic_shared_bytes;
        let shared = SharedMemory::new(shared_bytes as usize, warps.len());
        Self { launch, global, shared, warps, counters: Counters::NONE }
    }

    /// Runs the block at `place` in the grid.
    pub fn run(&mut self, place: [u32; 3]) -> Result {
        self.start(place);
        while let Some(barrier) = self.run_to_barrier()? {
            if let Action::Barrier(Some(vote)) = &self.launch.kernel.instructions[barrier].action {
                self.reduce(vote);
            }
            self.shared.races.synchronise_block();
        }
        Ok(())
    }

    fn start(&mut self, place: [u32; 3]) {
        let mut threads_left = volume(self.launch.block) as u32;
        for warp in &mut self.warps {
            warp.control.start(!ALL_LANES.unbounded_shl(threads_left));
            threads_left = threads_left.saturating_sub(LANES as u32);
            // The previous block may have ended with copies in flight.
            warp.copies.wait_all(ALL_LANES, &mut self.shared);
            for &(preset, slot) in &self.launch.kernel.presets {
                let uniform = |word| Row([word; LANES]);
                let row = match preset {
                    Preset::Constant(word) => uniform(word),
                    Preset::Special(Special::Thread(axis)) => warp.threads[axis],
                    Preset::Special(Special::BlockSize(axis)) => uniform(self.launch.block[axis]),
                    Preset::Special(Special::Block(axis)) => uniform(place[axis]),
                    Preset::Special(Special::GridSize(axis)) => uniform(self.launch.grid[axis]),
                    Preset::Special(Special::Lane) => Row::from_fn(|lane| lane as u32),
                };
                warp.registers.set_row(slot, ALL_LANES, &row);
            }
        }
        self.shared.reset();
    }

    /// Returns the barrier at which every thread waits that has not exited, if any is left.
    fn run_to_barrier(&mut self) -> Result<Option<usize>> {
        let kernel = &*self.launch.kernel;
        let mut first_arrival = None;
        for (index, warp) in self.warps.iter_mut().enumerate() {
            let mut machine = Machine {
                warp: index as u32,
                line: kernel.line,
                registers: &mut warp.registers,
                copies: &mut warp.copies,
                shared: &mut self.shared,
                global: self.global,
                parameters: &self.launch.parameters,
                tables: &kernel.tables,
                counters: &mut self.counters,
            };
            let mut run = || {
                let Some(barrier) = warp.control.run(&kernel.instructions, &mut machine)? else {
                    return Ok(());
                };
                match *first_arrival.get_or_insert((index, barrier)) {
                    (_, expected) if expected == barrier => Ok(()),
                    (other, expected) => Err(Code::IllegalInstruction.violation(format_args!(
                        "divergent barrier: warp {other} waits at PTX line {} instead",
                        kernel.instructions[expected].line
                    ))),
                }
            };
            run().map_err(|error| error.at_line(machine.line).at(format_args!("warp {index}")))?;
        }
        Ok(first_arrival.map(|(_, barrier)| barrier))
    }

    fn reduce(&mut self, vote: &Reduction) {
        let (mut ayes, mut noes) = (0, 0);
        for warp in &self.warps {
            let holds = warp.registers.mask(vote.predicate);
            ayes += (warp.control.alive() & holds).count_ones();
            noes += (warp.control.alive() & !holds).count_ones();
        }
        let result = (vote.result)(ayes, noes);
        for warp in &mut self.warps {
            warp.registers.write(vote.target, warp.control.alive(), |_| result);
        }
    }
}
