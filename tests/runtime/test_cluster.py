import pytest

from eloftr_jax import InputError
from eloftr_jax.runtime.cluster import connection

FOUR = {"CUDA_VISIBLE_DEVICES": "0,1,2,3"}


def slurm(tasks, node, local):
    return FOUR | {"SLURM_STEP_TASKS_PER_NODE": tasks, "SLURM_NODEID": str(node), "SLURM_LOCALID": str(local)}


@pytest.mark.parametrize("address", [None, "192.0.2.1:1234"])
@pytest.mark.parametrize(
    ("env", "own"),
    [
        (slurm("1(x2)", 1, 0), [0, 1, 2, 3]),
        (slurm("4(x2),2", 1, 3), [3]),
        (slurm("4(x2),2", 2, 1), [2, 3]),
        (slurm("4", 0, 3) | {"CUDA_VISIBLE_DEVICES": "3"}, [0]),
        (slurm("2", 0, 1) | {"CUDA_VISIBLE_DEVICES": "2,3", "SLURM_GPUS_PER_TASK": "2"}, [0, 1]),
        (FOUR | {"OMPI_COMM_WORLD_LOCAL_RANK": "1", "OMPI_COMM_WORLD_LOCAL_SIZE": "2"}, [2, 3]),
        (slurm("1", 0, 0) | {"JAX_LOCAL_DEVICE_IDS": "2"}, None),
    ],
)
def test_each_process_takes_its_share_of_the_gpus(address, env, own):
    assert connection(address, 2, 1, env)["local_device_ids"] == own


def test_processes_on_loopback_share_the_machine_and_an_uneven_share_is_refused():
    assert connection("localhost:1234", 2, 1, FOUR)["local_device_ids"] == [2, 3]
    with pytest.raises(InputError, match="3 processes cannot share"):
        connection(None, None, None, slurm("3", 0, 0))


@pytest.mark.parametrize(("address", "bound"), [("127.0.0.1:9", True), ("[::1]:9", True), ("192.0.2.1:9", False)])
def test_the_coordinator_binds_only_to_an_address_of_its_own(address, bound):
    assert connection(address, 2, 0, {})["coordinator_bind_address"] == (address if bound else None)
