//! Drives the two programs of `bench/ebpf`.

#![expect(unsafe_code, reason = "map values are marked as plain data")]

use std::path::Path;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use aya::maps::{Array, MapData, PerCpuArray};
use aya::programs::{Xdp, XdpMode, xdp::XdpLink};
use aya::{Ebpf, Pod};
use nix::net::if_::if_nametoindex;
use redirector_lab::frame::Wire;
use redirector_lab::{wait_within, xdp};

use super::check::{Scrutiny, check};
use super::layout::{self, Batch, Progress, Sample, Template, Variation};
use super::load::{Queries, Shape};
use crate::port::Port;
use crate::workload::Workload;

/// The first frames are padded so that their buffers have the tailroom that a NIC's would.
const SEED_LENGTH: usize = 1000;
/// The least number of first frames, which is a multiple of any smaller number of shapes.
const SEEDS: u32 = 1024;
/// After this long without a reply, the rest of a turn's queries count as lost.
const SILENCE: Duration = Duration::from_millis(20);
const PATIENCE: Duration = Duration::from_secs(10);

// SAFETY: these are `repr(C)`, of integers alone, without padding.
unsafe impl Pod for Template {}
// SAFETY: as above.
unsafe impl Pod for Batch {}
// SAFETY: as above.
unsafe impl Pod for Sample {}
// SAFETY: as above.
unsafe impl Pod for Progress {}

/// The bare reflector, attached for as long as this lives.
pub struct Reflector {
    _programs: Ebpf,
}

impl Reflector {
    pub fn attach(object: &Path, port: &Port) -> Result<Self> {
        let mut programs = load(object, "reflector")?;
        let reflector = program(&mut programs, "reflector")?;
        port.enter(|| Ok(reflector.attach(&port.interface, XdpMode::Driver)?))?;
        Ok(Self {
            _programs: programs,
        })
    }
}

/// The XDP client with one load's queries in its maps.
pub struct Generator {
    programs: Ebpf,
    progress: PerCpuArray<MapData, Progress>,
    samples: Array<MapData, Sample>,
    /// Of right replies, and their mask.
    headers: ([u64; 2], u64),
    shapes: Vec<Shape>,
    seeds: Vec<Vec<u8>>,
}

/// A generator's program on one interface, which keeps all replies from the sockets behind it.
pub struct Hookup {
    port: Port,
    index: u32,
    wire: Wire,
    link: Option<XdpLink>,
}

impl Drop for Hookup {
    fn drop(&mut self) {
        self.link = None;
        if let Some(netns) = &self.port.netns {
            let _ = xdp::pass_all(netns, &self.port.interface);
        }
    }
}

#[derive(Clone, Copy)]
pub struct Pace {
    /// Queries that are under way at any time.
    pub in_flight: u32,
    pub warm_up: Duration,
    pub measured: Duration,
}

/// What the program does with a reply.
#[derive(Clone, Copy, PartialEq)]
enum Mode {
    Asking,
    Draining,
    Sifting,
}

/// What one measurement saw.
pub struct Run {
    pub per_second: f64,
    /// With those of the warm-up.
    pub replies: u64,
    /// How many queries were still going round at the end. The rest were lost.
    pub in_flight: u64,
}

impl Generator {
    /// Draws `distinct` queries, a multiple of the batch size. They repeat after a million at most.
    pub fn new(object: &Path, mut queries: Queries, distinct: u32) -> Result<Self> {
        let mut programs = load(object, "client")?;
        let mut map = |name| {
            programs
                .take_map(name)
                .with_context(|| format!("no map {name}"))
        };

        let mut templates = Array::try_from(map("TEMPLATES")?)?;
        let mut seeds = Vec::new();
        for index in 0..(queries.shapes.len() as u32).max(SEEDS) {
            let query = queries.draw();
            let (mut frame, is_ipv6) = (query.to_frame(), query.source.is_ipv6().into());
            let length = frame.len() as u32;
            let tail = *frame.last_chunk().context("a frame has headers")?;
            let varied_at = queries.varied_at(&query, frame.len()) as u16;
            frame.resize(SEED_LENGTH, 0);
            ensure!(
                length as usize <= layout::MAX_QUERY,
                "a query of {length} bytes is too long"
            );
            let start = *frame.first_chunk().context("the padding is longer")?;
            templates.set(
                index,
                Template {
                    frame: start,
                    tail,
                    tail_at: length - 8,
                    varied_at,
                    is_ipv6,
                },
                0,
            )?;
            seeds.push(frame);
        }

        let mut variations = Array::<_, Batch>::try_from(map("VARIATIONS")?)?;
        let batches = (distinct / layout::BATCH_SIZE).clamp(1, layout::BATCHES);
        for first in 0..batches {
            let batch = Batch(std::array::from_fn(|_| variation(&mut queries)));
            for index in (first..layout::BATCHES).step_by(batches as usize) {
                variations.set(index, batch, 0)?;
            }
        }

        let (progress, samples) = (map("PROGRESS")?.try_into()?, map("SAMPLES")?.try_into()?);
        Ok(Self {
            programs,
            progress,
            samples,
            headers: queries.headers(),
            shapes: queries.shapes,
            seeds,
        })
    }

    /// Attaching takes as long as a turn, so the program stays on every interface that has turns.
    pub fn hook_up(&mut self, port: &Port) -> Result<Hookup> {
        let client = program(&mut self.programs, "client")?;
        // On the lab's veth, the client takes the place of the program that is there.
        if let Some(netns) = &port.netns {
            xdp::detach(netns, &port.interface)?;
        }
        port.enter(|| {
            let link = client.attach(&port.interface, XdpMode::Driver)?;
            Ok(Hookup {
                port: port.clone(),
                index: if_nametoindex(port.interface.as_str())?,
                wire: Wire::open_for_sending(&port.interface)?,
                link: Some(client.take_link(link)?),
            })
        })
    }

    /// Takes the place of another generator, which is much quicker than attaching.
    pub fn take_over(&mut self, hookup: &mut Hookup) -> Result<()> {
        let client = program(&mut self.programs, "client")?;
        let link = client.attach_to_link(hookup.link.take().context("not hooked up")?)?;
        hookup.link = Some(client.take_link(link)?);
        Ok(())
    }

    /// Keeps queries going round on one interface, and checks the replies.
    pub fn run(
        &mut self,
        hookup: &Hookup,
        pace: Pace,
        (workload, scrutiny): (&Workload, Scrutiny),
    ) -> Result<Run> {
        let empty = Sample {
            length: 0,
            frame: [0; layout::MAX_SAMPLE],
        };
        (0..layout::SAMPLES).try_for_each(|slot| self.samples.set(slot, empty, 0))?;
        self.reset(hookup, Mode::Asking)?;

        self.seeds
            .iter()
            .cycle()
            .take(pace.in_flight as usize)
            .try_for_each(|seed| hookup.wire.send(seed))?;
        thread::sleep(pace.warm_up);
        self.wait_for_more_than(0)?;
        let (start, before) = (Instant::now(), self.totals()?.replies);
        thread::sleep(pace.measured);
        self.wait_for_more_than(before)?;
        let (elapsed, after) = (start.elapsed(), self.totals()?);
        let in_flight = self.drain(hookup, pace.in_flight.into())?;

        self.check_samples(workload, scrutiny)?;
        let unexpected = after.unexpected;
        ensure!(
            !scrutiny.answers || unexpected == 0,
            "{unexpected} replies had a wrong code or count"
        );
        let per_second = (after.replies - before) as f64 / elapsed.as_secs_f64();
        Ok(Run {
            per_second,
            replies: after.replies,
            in_flight,
        })
    }

    /// Counts the replies of its load's kind while `work` sends the queries. Others go up.
    pub fn count_during<T>(
        &mut self,
        hookup: &Hookup,
        work: impl FnOnce() -> Result<T>,
    ) -> Result<(T, u64)> {
        self.reset(hookup, Mode::Sifting)?;
        Ok((work()?, self.totals()?.replies))
    }

    /// Returns at once unless the machine is so busy that the server has not run yet.
    fn wait_for_more_than(&self, replies: u64) -> Result<()> {
        wait_within(PATIENCE, "replies", || {
            ensure!(self.totals()?.replies > replies, "every query was lost");
            Ok(())
        })
    }

    /// Stops asking, and counts the replies that still come.
    fn drain(&mut self, hookup: &Hookup, sent: u64) -> Result<u64> {
        self.reset(hookup, Mode::Draining)?;
        let (mut count, mut heard) = (0, Instant::now());
        while count < sent && heard.elapsed() < SILENCE {
            thread::sleep(Duration::from_millis(1));
            let before = std::mem::replace(&mut count, self.totals()?.replies);
            if count != before {
                heard = Instant::now();
            }
        }
        Ok(count)
    }

    fn check_samples(&self, workload: &Workload, scrutiny: Scrutiny) -> Result<()> {
        let mut checked = 0;
        for sample in self.samples.iter() {
            let sample = sample?;
            if sample.length > 0 {
                check(
                    &sample.frame[..sample.length as usize],
                    &self.shapes,
                    workload,
                    scrutiny,
                )?;
                checked += 1;
            }
        }
        ensure!(checked > 0, "no reply was sampled");
        Ok(())
    }

    fn reset(&mut self, hookup: &Hookup, mode: Mode) -> Result<()> {
        let cores = aya::util::nr_cpus().map_err(|(_, error)| error)? as u32;
        let progress = (0..cores).map(|_| Progress {
            // A turn is too short for all the queries, so each starts somewhere else.
            cursor: fastrand::u32(..layout::BATCHES * layout::BATCH_SIZE),
            interface: hookup.index,
            headers: self.headers.0,
            header_mask: self.headers.1,
            template_mask: self.shapes.len() as u32 - 1,
            running: (mode == Mode::Asking).into(),
            passes_others: (mode == Mode::Sifting).into(),
            ..Progress::default()
        });
        Ok(self
            .progress
            .set(0, progress.collect::<Vec<_>>().try_into()?, 0)?)
    }

    fn totals(&self) -> Result<Progress> {
        let mut totals = Progress::default();
        for core in self.progress.get(&0, 0)?.iter() {
            totals.replies += core.replies;
            totals.unexpected += core.unexpected;
        }
        Ok(totals)
    }
}

fn variation(queries: &mut Queries) -> Variation {
    let query = queries.draw();
    let frame = query.to_frame();
    let udp_checksum = frame.len() - query.payload.len() - 2;
    let varied_at = queries.varied_at(&query, frame.len());
    Variation {
        bytes: std::array::from_fn(|index| frame[varied_at + index]),
        source: std::array::from_fn(|index| frame[layout::SOURCE_AT + index]),
        ip_checksum: [frame[24], frame[25]],
        udp_checksum: [frame[udp_checksum], frame[udp_checksum + 1]],
    }
}

fn load(object: &Path, name: &str) -> Result<Ebpf> {
    let place = object.display();
    let mut programs = Ebpf::load_file(object).with_context(|| format!("cannot load {place}"))?;
    program(&mut programs, name)?.load()?;
    Ok(programs)
}

fn program<'a>(programs: &'a mut Ebpf, name: &str) -> Result<&'a mut Xdp> {
    Ok(programs
        .program_mut(name)
        .with_context(|| format!("no program {name}"))?
        .try_into()?)
}
