<?xml version="1.0" encoding="UTF-8"?>
<sbml xmlns="http://www.sbml.org/sbml/level2/version4" level="2" version="4">
  <model id="decay">
    <listOfCompartments><compartment id="cell" size="2"/></listOfCompartments>
    <listOfSpecies><species id="P" compartment="cell" initialConcentration="0.5"/></listOfSpecies>
    <listOfReactions>
      <reaction id="Decay" reversible="false">
        <listOfReactants><speciesReference species="P"/></listOfReactants>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML">
            <apply><times/><ci>cell</ci><ci>k</ci><ci>P</ci></apply>
          </math>
          <listOfParameters><parameter id="k" value="0.3"/></listOfParameters>
        </kineticLaw>
      </reaction>
    </listOfReactions>
  </model>
</sbml>
