//! A block's shared memory. Every access is checked for bounds, alignment and races.

use super::races::{Accessor, RaceDetector, Write};
use super::{Packet, check_access, copy_packet, packet_of};
use crate::error::Result;

pub struct SharedMemory {
    bytes: Vec<u8>,
    pub races: RaceDetector,
}

impl SharedMemory {
    pub fn new(bytes: usize, warps: usize) -> Self {
        Self { bytes: vec![0xFF; bytes], races: RaceDetector::new(bytes, warps) }
    }

    /// Makes the memory fresh for another block. No `cp.async` may be in flight.
    pub fn reset(&mut self) {
        self.bytes.fill(0xFF);
        self.races.synchronise_block();
    }

    #[inline(always)]
    pub fn load(&mut self, address: u32, width: u32, by: Accessor) -> Result<Packet> {
        self.check(address, width)?;
        self.races.read(address, width, by)?;
        Ok(packet_of(&self.bytes[address as usize..][..width as usize]))
    }

    #[inline(always)]
    pub fn store(&mut self, address: u32, width: u32, packet: &Packet, by: Accessor) -> Result {
        self.check(address, width)?;
        let bytes = &mut self.bytes[address as usize..][..width as usize];
        let before = packet_of(bytes);
        copy_packet(bytes, bytemuck::bytes_of(packet), width as usize);
        let write = if packet_of(bytes) == before { Write::SameValue } else { Write::NewValue };
        self.races.write(address, width, by, write)
    }

    /// Starts a `cp.async`. Its bytes arrive at once, but to touch them before the wait is a fault.
    #[inline(always)]
    pub fn start_copy(&mut self, address: u32, width: u32, data: &Packet, by: Accessor) -> Result {
        self.check(address, width)?;
        copy_packet(&mut self.bytes[address as usize..], bytemuck::bytes_of(data), width as usize);
        self.races.write(address, width, by, Write::InFlight)
    }

    #[inline(always)]
    fn check(&self, address: u32, width: u32) -> Result {
        check_access("shared memory", address.cast_signed().into(), width, self.bytes.len())
    }
}
