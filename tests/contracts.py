"""A contract for import-linter: from outside a package, only the modules in its `__all__` are imported."""

from importlib import import_module

from importlinter import Contract, ContractCheck, output


class PublicModules(Contract):
    def check(self, graph, verbose):
        problems = []
        for package in sorted(graph.modules):
            if package.startswith("secondaryd.") and (children := graph.find_children(package)):
                problems += self._problems(graph, package, children)
        return ContractCheck(kept=not problems, metadata={"problems": problems})

    def _problems(self, graph, package, children):
        public = getattr(import_module(package), "__all__", None)
        if public is None:
            yield f"{package} has no __all__"
            return
        for name in public:
            if f"{package}.{name}" not in children:
                yield f"{package} lists {name}, which does not exist"
        inside = {package, *graph.find_descendants(package)}
        for child in sorted(children):
            if child.rpartition(".")[2] not in public:
                for module in child, *graph.find_descendants(child):
                    for importer in sorted(graph.find_modules_that_directly_import(module) - inside):
                        yield f"{importer} imports {module}, which is private to {package}"

    def render_broken_contract(self, check):
        for problem in check.metadata["problems"]:
            output.print_error(problem, bold=False)
