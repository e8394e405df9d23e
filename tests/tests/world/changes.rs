//! Small changes to the world table, each of which builds on the work of the one before.

use anyhow::{Result, ensure};
use ipnet::IpNet;
use redirector_lab::{Table, address_in, wait_for};

use crate::{HOST, Setup, TABLE, asker};

#[test]
fn each_change_gives_the_models_answers_with_few_writes() -> Result<()> {
    let (mut table, rng) = (TABLE.clone(), &mut fastrand::Rng::with_seed(1));
    let setup = Setup {
        advertisement: Some(table.advertisement()),
        ..Setup::default()
    };
    let world = setup.start()?;
    let mut touched = Table::default();
    for step in 0..8 {
        let [one, other] = [(); 2].map(|()| rng.usize(..table.routes.len()));
        let (route, label) = (table.routes[one].clone(), table.routes[other].1.clone());
        let inner = IpNet::new_assert(address_in(route.0, rng), route.0.prefix_len() + 2).trunc();
        match step % 4 {
            0 => table.routes.push((inner, label)),
            1 => table.routes[one].1 = "new".into(),
            2 => drop(table.routes.remove(one)),
            _ => table.routes.push((inner, "aa".into())),
        }
        touched.routes.extend([(inner, String::new()), route]);

        let generation = world.router.status()?["table"]["generation"].take();
        world.router.write("own.json", table.advertisement())?;
        wait_for("the change", || {
            ensure!(world.router.status()?["table"]["generation"] != generation);
            Ok(())
        })?;
        let writes = world.router.status()?["xdp"]["last-sync"]["trie-writes"].take();
        assert!(
            writes.as_u64().is_some_and(|it| it < 100),
            "step {step}: {writes}"
        );
    }

    let model = table.model();
    let probes = [touched.edges(1, 300), table.edges(2, 1000)].concat();
    let check = |client| {
        let ask = asker(&client)?;
        for &address in &probes {
            let (target, scope) = model.answer(address);
            assert_eq!(
                ask(HOST, address.into())?,
                (target.into(), scope),
                "{address}"
            );
        }
        anyhow::Ok(())
    };
    check(world.router.client())?;
    world.router.pause()?;
    check(world.link.client_v4())
}
