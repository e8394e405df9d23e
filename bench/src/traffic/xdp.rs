//! Drives the two programs of `bench/ebpf`.

#![expect(unsafe_code, reason = "map values are marked as plain data")]

use std::path::Path;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use aya::maps::{Array, MapData, PerCpuArray};
use aya::programs::{Xdp, XdpMode};
use aya::{Ebpf, Pod};
use redirector_lab::frame::Wire;
use redirector_lab::{Model, wait_within, xdp};

use super::check::{Scrutiny, check};
use super::layout::{self, Batch, Progress, Sample, Template, Variation};
use super::load::{Queries, Shape};
use crate::testbed::Port;

/// The first frames are padded so that their buffers have the tailroom that a NIC's would.
const SEED_LENGTH: usize = 1000;
const WARM_UP: Duration = Duration::from_millis(100);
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
    shapes: Vec<Shape>,
    seeds: Vec<Vec<u8>>,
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
        for index in 0..layout::TEMPLATES {
            let query = queries.draw();
            let (mut frame, is_ipv6) = (query.to_frame(), query.source.is_ipv6().into());
            let length = frame.len() as u32;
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
                    tail_at: length - 8,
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
            shapes: queries.shapes,
            seeds,
        })
    }

    /// Keeps `in_flight` queries going round for `duration`, and checks the replies.
    pub fn run(
        &mut self,
        port: &Port,
        (in_flight, duration): (u32, Duration),
        (model, scrutiny): (&Model, Scrutiny),
    ) -> Result<Run> {
        let empty = Sample {
            length: 0,
            frame: [0; layout::MAX_SAMPLE],
        };
        (0..layout::SAMPLES).try_for_each(|slot| self.samples.set(slot, empty, 0))?;
        self.reset(true)?;
        let client = program(&mut self.programs, "client")?;
        // On the lab's veth, the client takes the place of the program that is there.
        if let Some(netns) = &port.netns {
            xdp::detach(netns, &port.interface)?;
        }
        let (link, wire) = port.enter(|| {
            let link = client.attach(&port.interface, XdpMode::Driver)?;
            Ok((
                client.take_link(link)?,
                Wire::open_for_sending(&port.interface)?,
            ))
        })?;

        self.seeds
            .iter()
            .cycle()
            .take(in_flight as usize)
            .try_for_each(|seed| wire.send(seed))?;
        thread::sleep(WARM_UP);
        self.wait_for_more_than(0)?;
        let (start, before) = (Instant::now(), self.totals()?.replies);
        thread::sleep(duration);
        self.wait_for_more_than(before)?;
        let (elapsed, after) = (start.elapsed(), self.totals()?);
        let in_flight = self.drain()?;
        drop(link);
        if let Some(netns) = &port.netns {
            xdp::pass_all(netns, &port.interface)?;
        }

        self.check_samples(model, scrutiny)?;
        let unanswered = after.without_answer;
        ensure!(
            !scrutiny.answers || unanswered == 0,
            "{unanswered} replies held no answer"
        );
        let per_second = (after.replies - before) as f64 / elapsed.as_secs_f64();
        Ok(Run {
            per_second,
            replies: after.replies,
            in_flight,
        })
    }

    /// Returns at once unless the machine is so busy that the server has not run yet.
    fn wait_for_more_than(&self, replies: u64) -> Result<()> {
        wait_within(PATIENCE, "replies", || {
            ensure!(self.totals()?.replies > replies, "every query was lost");
            Ok(())
        })
    }

    /// Stops asking, and counts the replies that still come.
    fn drain(&mut self) -> Result<u64> {
        self.reset(false)?;
        let mut count = 0;
        loop {
            thread::sleep(Duration::from_millis(20));
            let before = std::mem::replace(&mut count, self.totals()?.replies);
            if count == before {
                return Ok(count);
            }
        }
    }

    fn check_samples(&self, model: &Model, scrutiny: Scrutiny) -> Result<()> {
        let mut checked = 0;
        for sample in self.samples.iter() {
            let sample = sample?;
            if sample.length > 0 {
                check(
                    &sample.frame[..sample.length as usize],
                    &self.shapes,
                    model,
                    scrutiny,
                )?;
                checked += 1;
            }
        }
        ensure!(checked > 0, "no reply was sampled");
        Ok(())
    }

    fn reset(&mut self, running: bool) -> Result<()> {
        let cores = aya::util::nr_cpus().map_err(|(_, error)| error)? as u32;
        let progress = (0..cores).map(|core| Progress {
            cursor: layout::BATCHES * layout::BATCH_SIZE / cores * core,
            template_mask: self.shapes.len() as u32 - 1,
            running: running.into(),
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
            totals.without_answer += core.without_answer;
        }
        Ok(totals)
    }
}

fn variation(queries: &mut Queries) -> Variation {
    let query = queries.draw();
    let frame = query.to_frame();
    let udp_checksum = frame.len() - query.payload.len() - 2;
    Variation {
        tail: std::array::from_fn(|index| frame[frame.len() - 8 + index]),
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
