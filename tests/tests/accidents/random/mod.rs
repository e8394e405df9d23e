//! Seeded random events, with every answer compared with a model after each.
//!
//! To add an event, write a function in `events` that acts, changes the model, and returns once the
//! router has dealt with it, and list it in [`events::ALL`].

mod events;
mod model;
mod scene;

use std::collections::BTreeSet;

use anyhow::{Context, Result};

use self::scene::Scene;

#[test]
fn after_each_of_200_events_every_answer_is_the_models() -> Result<()> {
    let seed = std::env::var("REDIRECTOR_SEED").map_or(Ok(1), |seed| seed.parse())?;
    let mut scene = Scene::start(seed)?;
    let urn = (events::ALL.iter()).flat_map(|event| std::iter::repeat_n(event, event.weight));
    let mut turns: Vec<_> = urn.cycle().take(200).collect();
    scene.rng.shuffle(&mut turns);
    let mut tables = BTreeSet::new();
    for (step, event) in turns.into_iter().enumerate() {
        println!("{step}: {}", event.name);
        let outcome = (event.happen)(&mut scene)
            .and_then(|()| scene.settle())
            .and_then(|()| scene.compare());
        outcome.with_context(|| format!("seed {seed}, step {step}: {}", event.name))?;
        tables.insert(scene.model.answers());
    }
    assert!(tables.len() > 20, "the events hardly moved the table");
    Ok(())
}
